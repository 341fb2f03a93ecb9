import { randomBytes } from 'node:crypto';
import { createReadStream } from 'node:fs';
import type { Socket } from 'node:net';
import { pipeline } from 'node:stream/promises';
import type { OutputStreamName } from '../../../execution/worker/programs.ts';
import { onAbort } from '../../../lib/async/on-abort.ts';
import { markHandled } from '../../../lib/results.ts';
import { type ShellCommand, toBashArguments } from '../workspace.ts';
import { quoteForShell } from './guest-scripts.ts';
import type { GuestShell } from './guest-shell.ts';

const ID_LENGTH = 32;
/** A connection starts with a command's id, a space, a stream's name padded to six letters, and a newline. */
const GREETING_SIZE = ID_LENGTH + 8;
const EXIT_CODE_DIGITS = 3;

/** Runs a CI run's commands in a guest. `RUN_COMMAND_SCRIPT` is the other end, and describes the connections. */
export class GuestCommands {
  readonly #shell: GuestShell;
  readonly #failed: AbortSignal;
  /** Maps the greeting of each connection that is expected to the function that takes it. */
  readonly #expected = new Map<string, (socket: Socket) => void>();

  constructor(shell: GuestShell, failed: AbortSignal) {
    this.#shell = shell;
    this.#failed = failed;
  }

  /** Takes a connection from the guest, and closes it unless a command expects it. */
  accept(socket: Socket): void {
    const readGreeting = (): void => {
      const greeting = socket.read(GREETING_SIZE)?.toString().trimEnd();
      if (greeting === undefined) return;
      socket.off('readable', readGreeting);
      const take = this.#expected.get(greeting);
      this.#expected.delete(greeting);
      if (take) take(socket);
      else socket.destroy();
    };
    socket.on('readable', readGreeting);
  }

  /** Runs a command with exactly the variables in its `env`, and returns its exit code. */
  async exec(command: ShellCommand): Promise<number> {
    const signal = AbortSignal.any([command.signal, this.#failed]);
    signal.throwIfAborted();
    const id = randomBytes(ID_LENGTH / 2).toString('hex');
    const sockets: Socket[] = [];
    const expect = async (stream: string): Promise<Socket> => {
      const socket = await new Promise<Socket>((resolve) => this.#expected.set(`${id} ${stream}`, resolve));
      sockets.push(socket);
      return socket;
    };
    const receive = async (stream: OutputStreamName): Promise<number> =>
      copyOutput(await expect(stream), id, (data) => (signal.aborted ? undefined : command.onOutput(stream, data)));
    let stop: (reason: unknown) => void;
    const stopped = markHandled(new Promise<never>((_, reject) => (stop = reject)));
    using _ = onAbort(signal, () => stop(signal.reason));
    const { stdin } = command;
    // A command may exit without reading all of its input.
    if (stdin) void markHandled(expect('stdin').then((socket) => pipeline(createReadStream(stdin), socket)));
    try {
      const finished = Promise.all([receive('stdout'), receive('stderr'), this.#start(id, command)]);
      const [code] = await Promise.race([finished, stopped]);
      return code;
    } catch (error) {
      void markHandled(this.#shell.run('stop a command', `read pid </kiln/${id}.pid; kill -KILL -$pid`));
      signal.throwIfAborted();
      throw error;
    } finally {
      for (const stream of ['stdin', 'stdout', 'stderr']) this.#expected.delete(`${id} ${stream}`);
      for (const socket of sockets) socket.destroy();
    }
  }

  #start(id: string, command: ShellCommand): Promise<string> {
    const variables = Object.entries(command.env ?? {}).map((variable) => variable.join('='));
    const argv = ['/bin/chroot', '/..', 'bash', ...toBashArguments(command)];
    const words = [id, command.stdin ? 'yes' : 'no', ...variables, ...argv].map(quoteForShell);
    // The second setsid forks, since it leads a session. With `&`, the command would start with SIGINT ignored.
    return this.#shell.run('start a command', `setsid setsid /kiln/run-command ${words.join(' ')} >/dev/null 2>&1`);
  }
}

/** Passes on a stream's output up to its end mark, and returns the exit code that follows the mark. */
async function copyOutput(
  socket: AsyncIterable<Buffer>,
  id: string,
  write: (data: Buffer) => unknown,
): Promise<number> {
  const mark = Buffer.from(`\0${id}`);
  let held: Buffer = Buffer.alloc(0);
  for await (const received of socket) {
    const data = held.length > 0 ? Buffer.concat([held, received]) : received;
    const end = findMark(data, mark);
    if (end > 0) await write(data.subarray(0, end));
    held = data.subarray(end);
    if (held.length < mark.length + EXIT_CODE_DIGITS) continue;
    const code = held.toString('latin1', mark.length, mark.length + EXIT_CODE_DIGITS);
    if (/^\d+$/.test(code) && Number(code) <= 255) return Number(code);
    break;
  }
  throw new Error("the virtual machine ended a command's output without an exit code");
}

/** Returns where `mark` starts in `data`, also if the end of `data` cuts it short, or else the length of `data`. */
function findMark(data: Buffer, mark: Buffer): number {
  const whole = data.indexOf(mark);
  if (whole >= 0) return whole;
  // The mark's only NUL is its first byte.
  const start = data.lastIndexOf(0);
  return start >= 0 && data.subarray(start).equals(mark.subarray(0, data.length - start)) ? start : data.length;
}
