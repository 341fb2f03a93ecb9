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
  // A usable file keeps its warnings, and any other its errors.
  const kept = problems.filter(({ severity }) => severity === (actions ? 'warning' : 'error'));
  const [firstLeftOut] = kept.slice(MAX_PROBLEMS);
  const message = `there are ${kept.length - MAX_PROBLEMS} more from here on, which \`kiln workflow lint\` lists`;
  return {
    actions,
    problems: [...kept.slice(0, MAX_PROBLEMS), ...(firstLeftOut ? [{ ...firstLeftOut, message }] : [])],
  };
}

parentPort?.postMessage(read(workerData));
