import type { ExecutionLog, SpawnRef } from '../execution-log/execution-log.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';

/**
 * Returns an equal summary that reads its digest and its outputs from the log when they are wanted, since they take most
 * of a summary's memory. If the log has other outputs for the action, it returns the summary itself.
 */
export function shareTextsWithLog(summary: ActionSummary, spawn: number, log: ExecutionLog): ActionSummary {
  const logged = log.getSpawn(spawn);
  const { outputs } = logged;
  const isSame = outputs === summary.outputs || sortLines(outputs) === sortLines(summary.outputs);
  const outputPosition = isSame ? logged.findOutput(summary.output) : -1;
  if (outputPosition < 0) return summary;
  const shared: ActionSummary = new LoggedAction(summary, { log, spawn }, outputPosition);
  // The class does not declare this field, so that an action that was not executed remotely has no slot for it.
  if (summary.execution) shared.execution = summary.execution;
  return shared;
}

/** The getters are not own properties, so a copy must be made with `copySummary`. */
class LoggedAction implements ActionSummary {
  readonly build: string;
  readonly target: string;
  readonly mnemonic: string;
  readonly instance: string;
  readonly start: number;
  readonly end: number;
  readonly outcome: ActionSummary['outcome'];
  readonly looked: boolean;
  readonly withheld: ActionSummary['withheld'];
  readonly spawn: number;
  readonly durationMs: number | undefined;
  readonly runMs: number | undefined;
  readonly localId: string | undefined;
  readonly #log: ExecutionLog;
  readonly #outputPosition: number;

  constructor(summary: ActionSummary, { log, spawn }: SpawnRef, outputPosition: number) {
    this.build = summary.build;
    this.target = summary.target;
    this.mnemonic = summary.mnemonic;
    this.instance = summary.instance;
    this.start = summary.start;
    this.end = summary.end;
    this.outcome = summary.outcome;
    this.looked = summary.looked;
    this.withheld = summary.withheld;
    this.spawn = spawn;
    this.durationMs = summary.durationMs;
    this.runMs = summary.runMs;
    this.localId = summary.localId;
    this.#log = log;
    this.#outputPosition = outputPosition;
  }

  get action(): string {
    return this.#log.getSpawn(this.spawn).digest;
  }

  get output(): string {
    return this.#log.getSpawn(this.spawn).getOutputPath(this.#outputPosition);
  }

  get outputs(): string {
    return this.#log.getSpawn(this.spawn).outputs;
  }
}

function sortLines(lines: string): string {
  return lines.split('\n').sort().join('\n');
}
