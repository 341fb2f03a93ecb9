import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type LiveLogTarget, streamFileToLog } from '../../execution/worker/live-log.ts';
import type { OutputStreamName } from '../../execution/worker/programs.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { systemClock } from '../../lib/clock.ts';
import { MaskedStream, type Masker } from '../../lib/crypto/masking.ts';
import { formatSize, KiB, MiB } from '../../lib/units.ts';
import type { LeaseParams } from '../../protocol/bots-extensions.ts';
import type { RunWorkspace } from './workspace.ts';

export interface StepStart extends Partial<Pick<RunWorkspace, 'isWarm' | 'resumed'>> {
  readonly step: number;
  readonly at: number;
}

export interface RunOutputOptions extends Pick<LiveLogTarget, 'remote' | 'log'>, Pick<LeaseParams, OutputStreamName> {
  readonly directory: string;
  readonly maxBytes: number;
  /** Adds to the log of the run's page. */
  readonly append: (sequence: number, data: Uint8Array) => Promise<unknown>;
  /** Tells that page where a step begins. */
  readonly reportStep: (step: StepStart) => Promise<unknown>;
  readonly masker: Masker;
}

const SEND_INTERVAL_MS = 300;
const MAX_APPEND_BYTES = MiB;
const MAX_PARTIAL_LINE_BYTES = 8 * KiB;
const NEWLINE = 10;

/** All that a run prints: to a file and a live stream each for stdout and stderr, and as one log to its page. */
export class RunOutput implements AsyncDisposable {
  readonly paths: Record<OutputStreamName, string>;
  readonly #options: RunOutputOptions;
  readonly #teardown = new Teardown();
  readonly #maskedStreams: Record<OutputStreamName, MaskedStream>;
  /** What is not yet sent, in parts. Each but the last ends where a step begins. */
  readonly #segments: { unsent: Buffer[]; next?: StepStart }[] = [{ unsent: [] }];
  #sequence = 1;
  #bytes = 0;

  constructor(options: RunOutputOptions) {
    const { directory, remote, log, masker } = options;
    this.#maskedStreams = { stdout: new MaskedStream(masker), stderr: new MaskedStream(masker) };
    this.#options = options;
    this.paths = { stdout: join(directory, 'stdout'), stderr: join(directory, 'stderr') };
    for (const stream of ['stdout', 'stderr'] as const) {
      const name = options[stream];
      writeFileSync(this.paths[stream], '');
      if (name) this.#teardown.use(streamFileToLog(this.paths[stream], { name, remote, log }));
    }
    const onError = (error: unknown): void => log.debug({ err: error }, "cannot send a run's log");
    this.#teardown.defer(() => this.#send(true).catch(onError));
    this.#teardown.defer(() => this.#flushMaskers());
    this.#teardown.use(
      runPeriodically(() => this.#send(false), { clock: systemClock, intervalMs: SEND_INTERVAL_MS, onError }),
    );
  }

  readonly write = (stream: OutputStreamName, data: Buffer): void => {
    const { maxBytes } = this.#options;
    if (this.#bytes > maxBytes) return;
    this.#bytes += data.length;
    if (this.#bytes <= maxBytes) this.#record(stream, this.#maskedStreams[stream].push(data));
    else
      this.#record(
        'stderr',
        Buffer.from(`\nkiln: the output is cut off at ${formatSize(maxBytes)} (the limit log-size)\n`),
      );
  };

  readonly printLine = (line: string): void => this.write('stderr', Buffer.from(`kiln: ${line}\n`));

  beginStep(step: Omit<StepStart, 'at'>): void {
    this.#flushMaskers();
    Object.assign(this.#segments.at(-1) ?? {}, { next: { ...step, at: Date.now() } });
    this.#segments.push({ unsent: [] });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }

  #flushMaskers(): void {
    for (const stream of ['stdout', 'stderr'] as const) this.#record(stream, this.#maskedStreams[stream].flush());
  }

  #record(stream: OutputStreamName, data: Buffer): void {
    if (data.length === 0) return;
    appendFileSync(this.paths[stream], data);
    this.#segments.at(-1)?.unsent.push(data);
  }

  async #send(isLast: boolean): Promise<void> {
    for (let [segment] = this.#segments; segment; [segment] = this.#segments) {
      const { unsent, next } = segment;
      await this.#sendSegment(unsent, isLast || next !== undefined);
      if (!next) return;
      await this.#options.reportStep(next);
      this.#segments.shift();
    }
  }

  /** The server redacts each piece by itself, so a short unfinished line waits for its end. */
  async #sendSegment(unsent: Buffer[], isLast: boolean): Promise<void> {
    for (let rest = Buffer.concat(unsent.splice(0)); rest.length > 0; ) {
      const piece = rest.subarray(0, MAX_APPEND_BYTES);
      const isFinalPiece = isLast && piece.length === rest.length;
      const length =
        (!isFinalPiece && piece.lastIndexOf(NEWLINE) + 1) ||
        (isFinalPiece || piece.length > MAX_PARTIAL_LINE_BYTES ? piece.length : 0);
      if (length === 0) return void unsent.unshift(rest);
      await this.#options.append(this.#sequence++, piece.subarray(0, length));
      rest = rest.subarray(length);
    }
  }
}
