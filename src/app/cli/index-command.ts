import type { Command } from 'commander';
import { Code, KilnError } from '../../lib/errors.ts';
import type { IndexFillReport } from '../server/fill-indexes.ts';
import { loadConfigArgument } from './config-argument.ts';
import { print } from './output.ts';

/** Adds `kiln index`. An index is the SQL or Redis record of the blobs in a storage, with their sizes and last uses. */
export function addIndexCommand(program: Command): void {
  program
    .command('index')
    .description("backfill a config's indexes with the blobs already in their storages; servers may keep running")
    .argument('<config>', "the server's YAML config file")
    .option('--json', 'print one line of JSON for each index')
    .action(run);
}

async function run(path: string, { json }: { json?: boolean }): Promise<void> {
  const file = await loadConfigArgument(path);
  const [{ listIndexes, withComponents }, { fillIndexes }, { createLogger }] = await Promise.all([
    import('../server/maintenance.ts'),
    import('../server/fill-indexes.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  if (listIndexes(file).length === 0)
    throw new KilnError(Code.INVALID_ARGUMENT, `${path} has no !sql-index or !redis-index to backfill`);
  const reports = await withComponents(file, { log: createLogger('warn') }, (registry) =>
    fillIndexes(registry, listIndexes(file)),
  );
  for (const report of reports) print(json ? formatJson(report) : formatSummary(report));
  const problems = reports.flatMap((report) => report.problems);
  if (problems.length === 0) return;
  const advice = "All else was indexed. Keep BuildGrid's tables, and run this again once that is put right";
  throw new KilnError(Code.FAILED_PRECONDITION, `blobs may have been left behind: ${problems.join('; ')}. ${advice}`);
}

/** The fields other than `indexed` and `imported` appear only if they have something to say. */
function formatJson({ counts: { indexed, imported, ...others }, problems }: IndexFillReport): string {
  const notable = Object.fromEntries(Object.entries(others).filter(([, count]) => count > 0));
  return JSON.stringify({ indexed, imported, ...notable, problems: problems.length > 0 ? problems : undefined });
}

function formatSummary({ tag, counts: { indexed, imported, joined, missing } }: IndexFillReport): string {
  const inline = imported > 0 ? `, and ${imported} that BuildGrid had stored inline in the index` : '';
  return [
    `The !${tag} gained ${indexed} blobs from its storage${inline}.`,
    ...(joined > 0 ? [`${joined} that BuildGrid had spliced from chunks are now stored whole.`] : []),
    ...(missing > 0 ? [`${missing} that BuildGrid's index lists are gone from the storage, in whole or in part.`] : []),
  ].join(' ');
}
