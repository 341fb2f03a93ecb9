import type { Command } from 'commander';
import type { CleanupReport } from '../../cache/storage/index/cleanup.ts';
import { sleep } from '../../lib/async/notifier.ts';
import { systemClock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { DAY, formatSize, HOUR, MINUTE, SECOND } from '../../lib/units.ts';
import type { ConfigFile } from '../config/config-file.ts';
import type { CleanupEntry } from '../server/cleanup.ts';
import { loadConfigArgument } from './config-argument.ts';
import { flagParser } from './options.ts';
import { print } from './output.ts';
import { listenForStopSignals } from './signals.ts';

interface Flags {
  highWatermark?: number;
  lowWatermark?: number;
  batchSize?: number;
  onlyIfUnusedFor?: number;
  sleepInterval?: number;
  dryRun?: boolean;
  json?: boolean;
}

/** These flags are written as for BuildGrid's command, where a size goes in powers of 1000. */
const parseDecimalSize = quantityParser({ '': 1, K: 1e3, M: 1e6, G: 1e9, T: 1e12 });
const parseInterval = quantityParser({ '': SECOND, S: SECOND, M: MINUTE, H: HOUR, D: DAY, W: 7 * DAY });

export function addCleanupCommand(program: Command): void {
  program
    .command('cleanup')
    .description('delete the least recently used blobs of indexed storages')
    .command('start', { isDefault: true })
    .description("clean as the config's cleanup entries say, or every index in it as the flags say")
    .argument('<config>', "a server's YAML file")
    .option(
      '--high-watermark <size>',
      'start above this many bytes; K, M, G and T are powers of 1000',
      parseDecimalSize,
    )
    .option('--low-watermark <size>', 'go on down to this many', parseDecimalSize)
    .option('--batch-size <size>', 'bytes deleted in one step', parseDecimalSize)
    .option('--only-if-unused-for <time>', 'keep what was used this recently: seconds, or M, H, D or W', parseInterval)
    .option(
      '--sleep-interval <time>',
      'go on cleaning, with this pause between passes (default: one pass)',
      parseInterval,
    )
    .option('--dry-run', 'say what one pass would delete, and delete nothing')
    .option('--json', 'prints a line of JSON for each pass')
    .action(run);
}

async function run(path: string, flags: Flags): Promise<void> {
  const file = await loadConfigArgument(path);
  const [{ listIndexes, withComponents }, { runCleanupPass }, { createLogger }] = await Promise.all([
    import('../server/maintenance.ts'),
    import('../server/cleanup.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  const entries = applyFlags(
    file.cleanup.length > 0 ? file.cleanup : listIndexes(file).map((index) => ({ index })),
    flags,
  );
  const { findCleanupObstacle, computePresenceCacheTtl } = await import('../config/config-file.ts');
  const obstacle = entries.map(({ index }) => findCleanupObstacle(index)).find(Boolean);
  if (obstacle) throw new KilnError(Code.INVALID_ARGUMENT, obstacle);
  const { dryRun, sleepInterval } = flags;
  const stop = new AbortController();
  void listenForStopSignals().first.then(() => stop.abort());
  const { signal } = stop;
  await withComponents(file, { log: createLogger('warn') }, async (registry) => {
    do {
      for (const entry of entries) {
        const onlyIfUnusedFor = Math.max(entry.onlyIfUnusedFor, computePresenceCacheTtl(file.components, entry.index));
        const report = await runCleanupPass(registry, { ...entry, onlyIfUnusedFor }, { dryRun, signal }).catch(
          (error) => (signal.aborted ? undefined : Promise.reject(error)),
        );
        if (report) print(flags.json ? JSON.stringify(report) : formatReport(report, dryRun));
      }
      if (sleepInterval === undefined || dryRun) return;
      await sleep(systemClock, sleepInterval, signal);
    } while (!signal.aborted);
  });
}

function applyFlags(configured: readonly Partial<ConfigFile['cleanup'][number]>[], flags: Flags): CleanupEntry[] {
  const refuse = (problem: string): never => {
    throw new KilnError(Code.INVALID_ARGUMENT, problem);
  };
  if (configured.length === 0)
    refuse('the config has no !sql-index or !redis-index, and only an index knows what was used when');
  return configured.map((entry) => {
    const highWatermark = flags.highWatermark ?? entry.highWatermark ?? refuse('--high-watermark is needed');
    const lowWatermark = flags.lowWatermark ?? entry.lowWatermark ?? refuse('--low-watermark is needed');
    if (lowWatermark > highWatermark) refuse('the low watermark is above the high one');
    const batchSize = flags.batchSize ?? entry.batchSize ?? 1e9;
    const onlyIfUnusedFor = flags.onlyIfUnusedFor ?? entry.onlyIfUnusedFor ?? 0;
    return { ...entry, highWatermark, lowWatermark, batchSize, onlyIfUnusedFor } as CleanupEntry;
  });
}

function formatReport({ before, deleted }: CleanupReport, dryRun = false): string {
  const of = `of ${before.count} (${formatSize(before.bytes)})`;
  return `${dryRun ? 'Would delete' : 'Deleted'} ${deleted.count} blobs (${formatSize(deleted.bytes)}) ${of}.`;
}

function quantityParser(units: Record<string, number>): (text: string) => number {
  return flagParser((text) => {
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)([a-z]?)$/i.exec(text) ?? [];
    const value = Math.round(Number(amount) * (units[unit.toUpperCase()] ?? Number.NaN));
    if (Number.isNaN(value))
      throw new Error(`${quote(text)} is not a number, alone or with one of${Object.keys(units).join(' ')}`);
    return value;
  });
}
