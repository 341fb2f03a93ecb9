import { MAX_INSTANCES } from '../requests/build-totals.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildFacts, FileRef } from '../views.ts';

/** Bazel gives the log one of these names, whatever its file is called. */
const LOG_NAMES = ['execution_log.binpb.zst', 'execution.log'];

export function findExecutionLogFile({ logs = [] }: BuildFacts): FileRef | undefined {
  return logs.find(({ name }) => LOG_NAMES.includes(name));
}

/** Returns a text that differs for different logs. It is empty for no log. */
export function getLogKey(file: FileRef | undefined): string {
  if (!file) return '';
  return file.blob ? `${file.blob.digest} ${file.blob.instance}` : 'not uploaded';
}

/**
 * Returns the changes to a build's row if `facts` names another log than the row does. A new revision makes the stored
 * explanation stale, and compaction then indexes the log. The build also counts as using the log's instance, so that it
 * cannot show the log to someone who may not read that instance.
 */
export function computeLogColumns(build: BuildRow, facts: BuildFacts): Partial<BuildRow> {
  if (!facts.logs) return {};
  const file = findExecutionLogFile(facts);
  if (getLogKey(file) === getLogKey(findExecutionLogFile(JSON.parse(build.facts)))) return {};
  const instances = new Set<string>(JSON.parse(build.instances));
  if (file?.blob && instances.size < MAX_INSTANCES) instances.add(file.blob.instance);
  return { revision: build.revision + 1, unsettled: 1, instances: JSON.stringify([...instances]) };
}
