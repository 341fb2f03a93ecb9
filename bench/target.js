import { readdirSync, readFileSync } from 'node:fs';
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { Code } from '../dist/core/errors.js';
import { metadataHeader } from './raw-client.js';
import { startKiln } from './server.js';
import { headersFor, WireClient } from './wire-client.js';

const CONNECTIONS = 4;
const MS_PER_TICK = 10;

/** A server under load, and its processes if they are on this machine. */
export class Target {
  #clients;
  #turn = 0;
  #headers = new Map();

  constructor({ name, address, pid, only }) {
    Object.assign(this, { name, address, pid: pid && Number(pid), only: only && new RegExp(only) });
    this.#clients = Array.from({ length: CONNECTIONS }, () => new WireClient(address));
  }

  /** Each of `given` is `NAME=HOST:PORT[,pid=PID][,only=PATTERN]`. With none, it starts a Kiln of its own. */
  static async all(given = []) {
    if (given.length === 0) {
      const { port, child } = await startKiln(['--slots', '0']);
      return [new Target({ name: 'kiln', address: `127.0.0.1:${port}`, pid: child.pid })];
    }
    return given.map((text) => {
      const [[name, address], ...options] = text.split(',').map((part) => part.split('='));
      return new Target({ ...Object.fromEntries(options), name, address });
    });
  }

  /** With the request metadata that Bazel sends, so that Kiln records each call as it would a build's. */
  call(method, parts, onData) {
    return this.#client().call(this.#headersOf(method), parts, onData);
  }

  async ask(method, parts) {
    const answer = await this.#client().ask(this.#headersOf(method), parts);
    if (!answer) throw new Error(`${this.name} refused ${method.name}`);
    return answer;
  }

  async askFor(method, request) {
    return fromBinary(method.output, await this.ask(method, [framed(method, request)]));
  }

  /** Of the process and its descendants, from Linux's /proc. The memory leaves out mapped files, which are cache. */
  usage() {
    if (!this.pid) return { cpuMs: Number.NaN, bytes: Number.NaN };
    const usages = familyOf(this.pid).map((pid) => {
      const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ');
      const kib = /RssAnon:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1] ?? 0;
      return { cpuMs: (Number(fields[11]) + Number(fields[12])) * MS_PER_TICK, bytes: 1024 * kib };
    });
    return usages.reduce((a, b) => ({ cpuMs: a.cpuMs + b.cpuMs, bytes: a.bytes + b.bytes }));
  }

  close() {
    for (const client of this.#clients) client.close();
  }

  #client() {
    return this.#clients[this.#turn++ % CONNECTIONS];
  }

  #headersOf(method) {
    const more = () => ({ 'grpc-timeout': '60S', ...metadataHeader({ toolInvocationId: `bench-${process.pid}` }) });
    if (!this.#headers.has(method)) this.#headers.set(method, headersFor(method, more()));
    return this.#headers.get(method);
  }
}

/** A request as it travels. */
export function framed({ input }, request) {
  const message = toBinary(input, create(input, request));
  const bytes = Buffer.concat([Buffer.alloc(5), message]);
  bytes.writeUInt32BE(message.length, 1);
  return bytes;
}

export function check(isRight, what) {
  if (!isRight) throw new Error(`a wrong answer: ${what}`);
}

export function isOk({ status }) {
  return (status?.code ?? Code.OK) === Code.OK;
}

function familyOf(pid) {
  const children = readdirSync(`/proc/${pid}/task`).flatMap((thread) => {
    try {
      return readFileSync(`/proc/${pid}/task/${thread}/children`, 'utf8').split(' ').filter(Boolean);
    } catch {
      // The thread has ended.
      return [];
    }
  });
  return [pid, ...children.flatMap(familyOf)];
}
