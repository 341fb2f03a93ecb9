import type { Command } from 'commander';
import type { CleanupReport } from '../../cache/storage/index/cleanup.ts';
import { sleep } from '../../lib/async/wakeup.ts';
import { systemClock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { DAY, formatSize, HOUR, MINUTE, SECOND } from '../../lib/units.ts';
import type { ConfigFile } from '../config/config-file.ts';
import type { CleanupEntry } from '../server/cleaning.ts';
import { loadConfig } from './config-argument.ts';
import { parsed } from './options.ts';
import { print } from './output.ts';
import { stopRequests } from './signals.ts';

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
const size = amountIn({ '': 1, K: 1e3, M: 1e6, G: 1e9, T: 1e12 });
const duration = amountIn({ '': SECOND, S: SECOND, M: MINUTE, H: HOUR, D: DAY, W: 7 * DAY });

export function addCleanup(program: Command): void {
  program
    .command('cleanup')
    .description('delete the least recently used blobs of indexed storages')
    .command('start', { isDefault: true })
    .description("clean as the config's cleanup entries say, or every index in it as the flags say")
    .argument('<config>', "a server's YAML file")
    .option('--high-watermark <size>', 'start above this many bytes; K, M, G and T are powers of 1000', size)
    .option('--low-watermark <size>', 'go on down to this many', size)
    .option('--batch-size <size>', 'bytes deleted in one step', size)
    .option('--only-if-unused-for <time>', 'keep what was used this recently: seconds, or M, H, D or W', duration)
    .option('--sleep-interval <time>', 'go on cleaning, with this pause between passes (default: one pass)', duration)
    .option('--dry-run', 'say what one pass would delete, and delete nothing')
    .option('--json', 'prints a line of JSON for each pass')
    .action(run);
}

async function run(path: string, flags: Flags): Promise<void> {
  const file = await loadConfig(path);
  const [{ indexesOf, withParts }, { cleanOnce }, { createLogger }] = await Promise.all([
    import('../server/maintenance.ts'),
    import('../server/cleaning.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  const entries = entriesOf(
    file.cleanup.length > 0 ? file.cleanup : indexesOf(file).map((index) => ({ index })),
    flags,
  );
  const { cleanupObstacle, presenceCacheTime } = await import('../config/config-file.ts');
  const obstacle = entries.map(({ index }) => cleanupObstacle(index)).find(Boolean);
  if (obstacle) throw new KilnError(Code.INVALID_ARGUMENT, obstacle);
  const { dryRun, sleepInterval } = flags;
  const stop = new AbortController();
  void stopRequests().first.then(() => stop.abort());
  const { signal } = stop;
  await withParts(file, { log: createLogger('warn') }, async (shop) => {
    do {
      for (const entry of entries) {
        const onlyIfUnusedFor = Math.max(entry.onlyIfUnusedFor, presenceCacheTime(file.parts, entry.index));
        const report = await cleanOnce(shop, { ...entry, onlyIfUnusedFor }, { dryRun, signal }).catch((error) =>
          signal.aborted ? undefined : Promise.reject(error),
        );
        if (report) print(flags.json ? JSON.stringify(report) : summary(report, dryRun));
      }
      if (sleepInterval === undefined || dryRun) return;
      await sleep(systemClock, sleepInterval, signal);
    } while (!signal.aborted);
  });
}

function entriesOf(written: readonly Partial<ConfigFile['cleanup'][number]>[], flags: Flags): CleanupEntry[] {
  const refuse = (problem: string): never => {
    throw new KilnError(Code.INVALID_ARGUMENT, problem);
  };
  if (written.length === 0)
    refuse('the config has no !sql-index or !redis-index, and only an index knows what was used when');
  return written.map((entry) => {
    const highWatermark = flags.highWatermark ?? entry.highWatermark ?? refuse('--high-watermark is needed');
    const lowWatermark = flags.lowWatermark ?? entry.lowWatermark ?? refuse('--low-watermark is needed');
    if (lowWatermark > highWatermark) refuse('the low watermark is above the high one');
    const batchSize = flags.batchSize ?? entry.batchSize ?? 1e9;
    const onlyIfUnusedFor = flags.onlyIfUnusedFor ?? entry.onlyIfUnusedFor ?? 0;
    return { ...entry, highWatermark, lowWatermark, batchSize, onlyIfUnusedFor } as CleanupEntry;
  });
}

function summary({ before, deleted }: CleanupReport, dryRun = false): string {
  const of = `of ${before.count} (${formatSize(before.bytes)})`;
  return `${dryRun ? 'Would delete' : 'Deleted'} ${deleted.count} blobs (${formatSize(deleted.bytes)}) ${of}.`;
}

function amountIn(units: Record<string, number>): (text: string) => number {
  return parsed((text) => {
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)([a-z]?)$/i.exec(text) ?? [];
    const value = Math.round(Number(amount) * (units[unit.toUpperCase()] ?? Number.NaN));
    if (Number.isNaN(value))
      throw new Error(`${quote(text)} is not a number, alone or with one of${Object.keys(units).join(' ')}`);
    return value;
  });
}
