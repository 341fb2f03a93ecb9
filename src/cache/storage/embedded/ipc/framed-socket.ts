import type { Socket } from 'node:net';
import { deserialize, serialize } from 'node:v8';

const PREFIX_LENGTH = 4;

/**
 * Exchanges messages with another of the server's processes. The messages sent in one turn of the event loop form one
 * frame: a length, followed by their V8-serialized array. There is no limit here on how much is in flight, because the
 * server limits the requests that it admits.
 */
export class FramedSocket<Sent, Received> {
  readonly #socket: Socket;
  readonly #onMessage: (message: Received) => void;
  #unsent: Sent[] = [];
  #chunks: Buffer[] = [];
  #length = 0;
  /** How many bytes must have arrived before parsing can go on: the next frame's prefix, or that whole frame. */
  #needed = PREFIX_LENGTH;

  constructor(socket: Socket, onMessage: (message: Received) => void) {
    this.#socket = socket;
    this.#onMessage = onMessage;
    socket.on('data', (chunk: Buffer) => this.#receive(chunk));
    // An error also closes the socket, and the socket's owner handles that.
    socket.on('error', () => {});
  }

  send(message: Sent): void {
    if (this.#unsent.push(message) === 1) setImmediate(() => this.#flush());
  }

  #flush(): void {
    const frame = serialize(this.#unsent);
    const prefix = Buffer.allocUnsafe(PREFIX_LENGTH);
    prefix.writeUInt32LE(frame.length);
    this.#unsent = [];
    this.#socket.cork();
    this.#socket.write(prefix);
    this.#socket.write(frame);
    this.#socket.uncork();
  }

  #receive(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#length += chunk.length;
    if (this.#length < this.#needed) return;
    let rest = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);
    for (;;) {
      this.#needed = PREFIX_LENGTH + (rest.length < PREFIX_LENGTH ? 0 : rest.readUInt32LE(0));
      if (rest.length < this.#needed) break;
      const messages: Received[] = deserialize(rest.subarray(PREFIX_LENGTH, this.#needed));
      rest = rest.subarray(this.#needed);
      for (const message of messages) this.#onMessage(message);
    }
    this.#chunks = rest.length > 0 ? [rest] : [];
    this.#length = rest.length;
  }
}
