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

/**
 * The start of a CI run's step, as sent to the RPC `BeginStep`. Step 0 is the checkout. Only it has `isWarm`, which
 * says that an earlier run's workspace was reused, and `resumed`, which identifies the snapshot that it came from.
 */
export interface StepStart extends Partial<Pick<RunWorkspace, 'isWarm' | 'resumed' | 'isLive'>> {
  readonly step: number;
  readonly at: number;
}

/** `stdout` and `stderr` are the ByteStream resource names of the live log streams, if the run has them. */
export interface RunOutputOptions extends Pick<LiveLogTarget, 'remote' | 'log'>, Pick<LeaseParams, OutputStreamName> {
  readonly directory: string;
  readonly maxBytes: number;
  /** Appends to the run's console log on the server. */
  readonly append: (sequence: number, data: Uint8Array) => Promise<unknown>;
  /** Tells the server that a step starts at the current end of that log. */
  readonly reportStep: (step: StepStart) => Promise<unknown>;
  readonly masker: Masker;
}

const SEND_INTERVAL_MS = 300;
const MAX_APPEND_BYTES = MiB;
const MAX_PARTIAL_LINE_BYTES = 8 * KiB;
const NEWLINE = 10;

/**
 * Collects a run's output and masks the secrets in it. stdout and stderr each go to a file and to a live log stream.
 * The two streams also go, interleaved, to the console log on the run's page. Disposal sends what is left.
 */
export class RunOutput implements AsyncDisposable {
  readonly paths: Record<OutputStreamName, string>;
  readonly #options: RunOutputOptions;
  readonly #teardown = new Teardown();
  readonly #maskedStreams: Record<OutputStreamName, MaskedStream>;
  /** The output that is not yet in the console log. Each segment but the last ends where the step `next` starts. */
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
    // Disposal runs these in reverse: it stops the timer, flushes the maskers, and then sends the rest.
    this.#teardown.defer(() => this.#send({ isLast: true }).catch(onError));
    this.#teardown.defer(() => this.#flushMaskers());
    this.#teardown.use(
      runPeriodically(() => this.#send({ isLast: false }), {
        clock: systemClock,
        intervalMs: SEND_INTERVAL_MS,
        onError,
      }),
    );
  }

  readonly write = (stream: OutputStreamName, data: Buffer): void => {
    const { maxBytes } = this.#options;
    if (this.#bytes > maxBytes) return;
    this.#bytes += data.length;
    if (this.#bytes <= maxBytes) {
      this.#record(stream, this.#maskedStreams[stream].push(data));
    } else {
      // The held bytes are dropped, since the output that would show whether they start a secret is lost.
      for (const masked of Object.values(this.#maskedStreams)) masked.flush();
      const fix =
        'raise it with --limit log-size=SIZE on the runner, or on the server for its built-in runner; ' +
        "the output is also limited to half of the server's maximum blob size";
      this.#record('stderr', Buffer.from(`\nkiln: the output is truncated at ${formatSize(maxBytes)} (${fix})\n`));
    }
  };

  /** Writes a line from Kiln to stderr. */
  readonly printLine = (line: string): void => this.write('stderr', Buffer.from(`kiln: ${line}\n`));

  /** Marks the start of a step. The server is told once it has all of the earlier output. */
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

  async #send({ isLast }: { isLast: boolean }): Promise<void> {
    for (let [segment] = this.#segments; segment; [segment] = this.#segments) {
      const { unsent, next } = segment;
      await this.#sendSegment(unsent, isLast || next !== undefined);
      if (!next) return;
      await this.#options.reportStep(next);
      this.#segments.shift();
    }
  }

  /** Sends a segment's output. Unless `isLast` is set, an unfinished line may be put back into `unsent`. */
  async #sendSegment(unsent: Buffer[], isLast: boolean): Promise<void> {
    for (let rest = Buffer.concat(unsent.splice(0)); rest.length > 0; ) {
      const piece = rest.subarray(0, MAX_APPEND_BYTES);
      const isFinalPiece = isLast && piece.length === rest.length;
      const length = isFinalPiece ? piece.length : getSendableLength(piece);
      if (length === 0) {
        unsent.unshift(rest);
        return;
      }
      await this.#options.append(this.#sequence++, piece.subarray(0, length));
      rest = rest.subarray(length);
    }
  }
}

/**
 * Returns how many bytes of `piece` to send at once. Pieces end at a line break, and an unfinished line is held back
 * unless it is very long. The server then seldom has to store the state of its redaction between two pieces.
 */
function getSendableLength(piece: Buffer): number {
  const completeLinesLength = piece.lastIndexOf(NEWLINE) + 1;
  if (completeLinesLength > 0) return completeLinesLength;
  return piece.length > MAX_PARTIAL_LINE_BYTES ? piece.length : 0;
}
