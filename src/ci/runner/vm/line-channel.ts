import type { Duplex } from 'node:stream';
import { onAbort } from '../../../lib/async/on-abort.ts';
import { settlesWithin, systemClock } from '../../../lib/clock.ts';
import { formatDuration, KiB } from '../../../lib/units.ts';

/** The rest of a longer line is dropped. */
const MAX_LINE_LENGTH = 16 * KiB;

/**
 * Sends numbered requests to an untrusted peer that answers each with one line. Lines that answer no request are
 * ignored, and none is kept.
 */
export class LineChannel {
  readonly #socket: Duplex;
  readonly #peer: string;
  readonly #failed: AbortSignal;
  readonly #waiting = new Map<number, (line: string) => void>();
  #lastId = 0;

  /** `idPattern` captures the number of the request that a line answers. Requests reject once `failed` aborts. */
  constructor(socket: Duplex, { peer, idPattern, failed }: { peer: string; idPattern: RegExp; failed: AbortSignal }) {
    this.#socket = socket;
    this.#peer = peer;
    this.#failed = failed;
    let partial = '';
    socket.setEncoding('utf8').on('data', (text: string) => {
      const lines = (partial + text).split('\n').map((line) => line.slice(0, MAX_LINE_LENGTH));
      partial = lines.pop() ?? '';
      for (const line of lines) this.#waiting.get(Number(idPattern.exec(line)?.[1]))?.(line);
    });
  }

  async request(format: (id: number) => string, timeoutMs: number): Promise<string> {
    const id = ++this.#lastId;
    let fail: (reason: unknown) => void;
    const answer = new Promise<string>((resolve, reject) => {
      this.#waiting.set(id, resolve);
      fail = reject;
    });
    using _ = onAbort(this.#failed, () => fail(this.#failed.reason));
    this.#socket.write(`${format(id)}\n`);
    const isAnswered = await settlesWithin(systemClock, timeoutMs, answer);
    this.#waiting.delete(id);
    if (isAnswered) return answer;
    throw new Error(`${this.#peer} did not answer within ${formatDuration(timeoutMs)}; this limit is fixed`);
  }
}
