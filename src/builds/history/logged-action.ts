import type { ExecutionLog } from '../execution-log/execution-log.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';

/**
 * Returns an equal summary that reads its `outputs` from the log when they are wanted, since they take half of a summary's
 * memory. If the log has other outputs for the action, it returns the summary itself.
 */
export function shareOutputsWithLog(summary: ActionSummary, log: ExecutionLog): ActionSummary {
  if (summary.spawn === undefined) return summary;
  const { outputs } = log.getSpawn(summary.spawn);
  const isSame = outputs === summary.outputs || sortLines(outputs) === sortLines(summary.outputs);
  return isSame ? new LoggedAction(summary, summary.spawn, log) : summary;
}

/** `outputs` is not an own property, so a copy that is made by spreading must set it. */
class LoggedAction implements ActionSummary {
  readonly build: string;
  readonly target: string;
  readonly mnemonic: string;
  readonly instance: string;
  readonly action: string;
  readonly output: string;
  readonly start: number;
  readonly end: number;
  readonly outcome: ActionSummary['outcome'];
  readonly looked: boolean;
  readonly withheld: ActionSummary['withheld'];
  readonly spawn: number;
  readonly durationMs: number | undefined;
  readonly localId: string | undefined;
  readonly #log: ExecutionLog;

  constructor(summary: ActionSummary, spawn: number, log: ExecutionLog) {
    this.build = summary.build;
    this.target = summary.target;
    this.mnemonic = summary.mnemonic;
    this.instance = summary.instance;
    this.action = summary.action;
    this.output = summary.output;
    this.start = summary.start;
    this.end = summary.end;
    this.outcome = summary.outcome;
    this.looked = summary.looked;
    this.withheld = summary.withheld;
    this.spawn = spawn;
    this.durationMs = summary.durationMs;
    this.localId = summary.localId;
    this.#log = log;
  }

  get outputs(): string {
    return this.#log.getSpawn(this.spawn).outputs;
  }
}

function sortLines(lines: string): string {
  return lines.split('\n').sort().join('\n');
}
