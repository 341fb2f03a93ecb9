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
import { listenForServiceSignals } from './signals.ts';

interface Flags {
  highWatermark?: number;
  lowWatermark?: number;
  batchSize?: number;
  onlyIfUnusedFor?: number;
  sleepInterval?: number;
  dryRun?: boolean;
  json?: boolean;
}

// These flags use the units of BuildGrid's `bgd cleanup`, so sizes are in powers of 1000, unlike Kiln's other flags.
const parseDecimalSize = quantityParser({ '': 1, K: 1e3, M: 1e6, G: 1e9, T: 1e12 });
const parseInterval = quantityParser({ '': SECOND, S: SECOND, M: MINUTE, H: HOUR, D: DAY, W: 7 * DAY });

/**
 * Adds `kiln cleanup`. It works on indexes, which are the SQL or Redis records of each blob's size and last use. Each
 * of a config's `cleanup` entries names one index, and the sizes between which to keep its blobs.
 */
export function addCleanupCommand(program: Command): void {
  program
    .command('cleanup')
    .description('delete the least recently used blobs from storages that have an index')
    .command('start', { isDefault: true })
    .description("run the config's cleanup entries, or clean up every index if it has none; flags override the entries")
    .argument('<config>', "the server's YAML config file")
    .option(
      '--high-watermark <size>',
      'start deleting when the blobs total more than this, in bytes or with K, M, G or T (powers of 1000)',
      parseDecimalSize,
    )
    .option('--low-watermark <size>', 'stop deleting when the blobs total this size or less', parseDecimalSize)
    .option('--batch-size <size>', 'the total size of the blobs to delete in one batch (default: 1G)', parseDecimalSize)
    .option(
      '--only-if-unused-for <time>',
      'never make room by deleting a blob that was used within this time, in seconds or with M (minutes), H, D or W',
      parseInterval,
    )
    .option(
      '--sleep-interval <time>',
      'keep running, and wait this long between passes, in seconds or with M (minutes), H, D or W (default: run one pass)',
      parseInterval,
    )
    .option('--dry-run', 'report what one pass would delete, without deleting it')
    .option('--json', 'print one line of JSON for each pass')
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
  // An index cannot be cleaned if its blobs are in a storage that Kiln cannot delete from, such as a remote one.
  const obstacle = entries.map(({ index }) => findCleanupObstacle(index)).find(Boolean);
  if (obstacle) throw new KilnError(Code.INVALID_ARGUMENT, obstacle);
  const { dryRun, sleepInterval } = flags;
  const stop = new AbortController();
  void listenForServiceSignals().first.then(() => stop.abort());
  const { signal } = stop;
  await withComponents(file, { log: createLogger('warn') }, async (registry) => {
    do {
      for (const entry of entries) {
        // Servers may cache a FindMissingBlobs answer that a blob is present. The blob must outlive that answer.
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

/** Overrides the config's cleanup entries with the flags, fills in the defaults, and validates the result. */
function applyFlags(configured: readonly Partial<ConfigFile['cleanup'][number]>[], flags: Flags): CleanupEntry[] {
  const fail = (problem: string): never => {
    throw new KilnError(Code.INVALID_ARGUMENT, problem);
  };
  if (configured.length === 0)
    fail('the config has no !sql-index or !redis-index; add one, because cleanup needs the access times in an index');
  return configured.map((entry) => {
    const highWatermark = flags.highWatermark ?? entry.highWatermark ?? fail('--high-watermark is needed');
    const lowWatermark = flags.lowWatermark ?? entry.lowWatermark ?? fail('--low-watermark is needed');
    if (lowWatermark > highWatermark) fail('the low watermark must not be above the high watermark');
    const batchSize = flags.batchSize ?? entry.batchSize ?? 1e9;
    const onlyIfUnusedFor = flags.onlyIfUnusedFor ?? entry.onlyIfUnusedFor ?? 0;
    return { ...entry, highWatermark, lowWatermark, batchSize, onlyIfUnusedFor } as CleanupEntry;
  });
}

function formatReport({ before, deleted }: CleanupReport, dryRun = false): string {
  const total = `${before.count} (${formatSize(before.bytes)})`;
  return `${dryRun ? 'Would delete' : 'Deleted'} ${deleted.count} blobs (${formatSize(deleted.bytes)}) of ${total}.`;
}

/** Returns a parser for a number with a one-letter suffix. `units` maps each suffix, or '' for none, to its factor. */
function quantityParser(units: Record<string, number>): (text: string) => number {
  const suffixes = Object.keys(units).filter(Boolean).join(', ');
  return flagParser((text) => {
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)([a-z]?)$/i.exec(text) ?? [];
    const value = Math.round(Number(amount) * (units[unit.toUpperCase()] ?? Number.NaN));
    if (Number.isNaN(value))
      throw new Error(`expected a number, optionally followed by one of ${suffixes}, not ${quote(text)}`);
    return value;
  });
}
