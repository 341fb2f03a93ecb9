import { parentPort, workerData } from 'node:worker_threads';
import { formatSize, MiB } from '../../../lib/units.ts';
import { invalidWorkflowFile, type ParsedWorkflow, readWorkflow } from './read.ts';

/*
 * The entry point of the worker thread in which read-in-thread.ts parses a CI workflow file. It posts one result. YAML
 * aliases can make that far larger than the file, so its size is limited.
 */

const MAX_EXPANDED_SIZE = 4 * MiB;
const MAX_PROBLEMS = 20;

function read(text: string): ParsedWorkflow {
  const { actions, problems } = readWorkflow(text);
  if (JSON.stringify(actions ?? []).length > MAX_EXPANDED_SIZE)
    return invalidWorkflowFile(
      `the file's aliases expand to more than the fixed limit of ${formatSize(MAX_EXPANDED_SIZE)}`,
    );
  return { actions, problems: problems.filter(({ severity }) => severity === 'error').slice(0, MAX_PROBLEMS) };
}

parentPort?.postMessage(read(workerData));
