import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type LiveLogTarget, streamFile } from '../../execution/worker/live-log.ts';
import { periodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { systemClock } from '../../lib/clock.ts';
import { MaskedStream, type Masker } from '../../lib/crypto/masking.ts';
import { formatSize, KiB, MiB } from '../../lib/units.ts';
import type { LeaseTerms } from '../../protocol/lease-terms.ts';
import type { Stream, Workspace } from './workspace.ts';

export interface Step extends Partial<Pick<Workspace, 'isWarm' | 'resumed'>> {
  readonly step: number;
  readonly at: number;
}

export interface OutputOptions extends Pick<LiveLogTarget, 'remote' | 'log'>, Pick<LeaseTerms, Stream> {
  readonly folder: string;
  readonly maxBytes: number;
  /** Adds to the log of the run's page. */
  readonly append: (sequence: number, data: Uint8Array) => Promise<unknown>;
  /** Tells that page where a step begins. */
  readonly announce: (step: Step) => Promise<unknown>;
  readonly masker: Masker;
}

const SEND_INTERVAL = 300;
const MAX_SENT_AT_ONCE = MiB;
const LONGEST_HELD = 8 * KiB;
const NEWLINE = 10;

/** All that a run prints: to a file and a live stream each for stdout and stderr, and as one log to its page. */
export class RunOutput implements AsyncDisposable {
  readonly paths: Record<Stream, string>;
  readonly #options: OutputOptions;
  readonly #teardown = new Teardown();
  readonly #masked: Record<Stream, MaskedStream>;
  /** What is not yet sent, in parts. Each but the last ends where a step begins. */
  readonly #parts: { unsent: Buffer[]; next?: Step }[] = [{ unsent: [] }];
  #sequence = 1;
  #bytes = 0;

  constructor(options: OutputOptions) {
    const { folder, remote, log, masker } = options;
    this.#masked = { stdout: new MaskedStream(masker), stderr: new MaskedStream(masker) };
    this.#options = options;
    this.paths = { stdout: join(folder, 'stdout'), stderr: join(folder, 'stderr') };
    for (const stream of ['stdout', 'stderr'] as const) {
      const name = options[stream];
      writeFileSync(this.paths[stream], '');
      if (name) this.#teardown.use(streamFile(this.paths[stream], { name, remote, log }));
    }
    const onError = (error: unknown): void => log.debug({ err: error }, "cannot send a run's log");
    this.#teardown.defer(() => this.#send(true).catch(onError));
    this.#teardown.defer(() => this.#flush());
    this.#teardown.use(
      periodically(() => this.#send(false), { clock: systemClock, intervalMs: SEND_INTERVAL, onError }),
    );
  }

  readonly write = (stream: Stream, data: Buffer): void => {
    const { maxBytes } = this.#options;
    if (this.#bytes > maxBytes) return;
    this.#bytes += data.length;
    if (this.#bytes <= maxBytes) this.#keep(stream, this.#masked[stream].push(data));
    else
      this.#keep(
        'stderr',
        Buffer.from(`\nkiln: the output is cut off at ${formatSize(maxBytes)} (the limit log-size)\n`),
      );
  };

  readonly say = (line: string): void => this.write('stderr', Buffer.from(`kiln: ${line}\n`));

  beginStep(step: Omit<Step, 'at'>): void {
    this.#flush();
    Object.assign(this.#parts.at(-1) ?? {}, { next: { ...step, at: Date.now() } });
    this.#parts.push({ unsent: [] });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }

  #flush(): void {
    for (const stream of ['stdout', 'stderr'] as const) this.#keep(stream, this.#masked[stream].flush());
  }

  #keep(stream: Stream, data: Buffer): void {
    if (data.length === 0) return;
    appendFileSync(this.paths[stream], data);
    this.#parts.at(-1)?.unsent.push(data);
  }

  async #send(isLast: boolean): Promise<void> {
    for (let [part] = this.#parts; part; [part] = this.#parts) {
      const { unsent, next } = part;
      await this.#sendPart(unsent, isLast || next !== undefined);
      if (!next) return;
      await this.#options.announce(next);
      this.#parts.shift();
    }
  }

  /** The server redacts each piece by itself, so a short unfinished line waits for its end. */
  async #sendPart(unsent: Buffer[], isLast: boolean): Promise<void> {
    for (let rest = Buffer.concat(unsent.splice(0)); rest.length > 0; ) {
      const piece = rest.subarray(0, MAX_SENT_AT_ONCE);
      const isWhole = isLast && piece.length === rest.length;
      const length =
        (!isWhole && piece.lastIndexOf(NEWLINE) + 1) || (isWhole || piece.length > LONGEST_HELD ? piece.length : 0);
      if (length === 0) return void unsent.unshift(rest);
      await this.#options.append(this.#sequence++, piece.subarray(0, length));
      rest = rest.subarray(length);
    }
  }
}
