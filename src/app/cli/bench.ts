import { type Command, Option } from 'commander';
import { formatSize, KiB, MiB, parseDuration, parseSize, SECOND } from '../../lib/units.ts';
import type { Measurement } from '../loadgen/measure.ts';
import { WORKLOAD_NAMES, WORKLOAD_SUMMARIES, type WorkloadName } from '../loadgen/names.ts';
import { addRemoteOptions, type RemoteFlags } from './connection-options.ts';
import { countParser, flagParser, formatExamples } from './options.ts';
import { formatTable, print, printNotice } from './output.ts';

interface Flags extends RemoteFlags {
  only?: WorkloadName[];
  duration?: number;
  concurrency?: number;
  smallSize?: number;
  largeSize?: number;
  json?: boolean;
}

export function addBenchCommand(program: Command): void {
  const command = program
    .command('bench')
    .description('benchmark a Remote Execution API server (this writes random blobs, which can evict real ones)')
    .action(run);
  addRemoteOptions(command);
  command
    .addOption(
      new Option('--only <workloads...>', 'the workloads to run (default: all that the server supports)').choices(
        WORKLOAD_NAMES,
      ),
    )
    .option('--duration <time>', 'how long to measure each workload (default: 3s)', flagParser(parseDuration))
    .option(
      '--concurrency <count>',
      'the number of calls in flight (default: depends on the workload)',
      countParser(1, 4096),
    )
    .option('--small-size <size>', 'the size of a small blob, up to 16K (default: 2K)', blobSizeParser(16 * KiB))
    .option('--large-size <size>', 'the size of a large blob, up to 256M (default: 16M)', blobSizeParser(256 * MiB))
    .option('--json', 'print the results as JSON')
    .addHelpText('after', `\nWorkloads:\n${formatTable(Object.entries(WORKLOAD_SUMMARIES), '  ')}`)
    .addHelpText(
      'after',
      formatExamples('kiln bench --remote grpc://127.0.0.1:9092 --only find-missing --duration 10s'),
    );
}

async function run(flags: Flags): Promise<void> {
  const { runBench } = await import('../loadgen/bench.ts');
  const { resolveUserCredentials } = await import('./login/user-credentials.ts');
  const results = await runBench({
    address: flags.remote,
    credentials: resolveUserCredentials(flags),
    instance: flags.instanceName,
    workloads: flags.only,
    durationMs: flags.duration ?? 3 * SECOND,
    concurrency: flags.concurrency,
    smallSize: flags.smallSize ?? 2 * KiB,
    largeSize: flags.largeSize ?? 16 * MiB,
    onProgress: printNotice,
  });
  const heading = ['workload', 'in flight', 'items/s', 'bytes/s', 'p50 ms', 'p99 ms'];
  print(flags.json ? JSON.stringify(results) : formatTable([heading, ...results.map(toRow)]));
}

function toRow(result: Measurement): string[] {
  return [
    result.workload,
    String(result.concurrency),
    Math.round(result.itemsPerSecond).toLocaleString('en'),
    result.bytesPerSecond > 0 ? formatSize(result.bytesPerSecond) : '-',
    result.p50Ms.toFixed(2),
    result.p99Ms.toFixed(2),
  ];
}

/** Returns a parser for a blob size. The minimum is 16 bytes, because each blob is made unique by 16 random bytes. */
function blobSizeParser(max: number): (text: string) => number {
  return flagParser((text) => {
    const size = parseSize(text);
    if (size < 16 || size > max) throw new Error(`it must be from 16 B to ${formatSize(max)}`);
    return size;
  });
}
