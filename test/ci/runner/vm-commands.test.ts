import { once } from 'node:events';
import { Duplex, PassThrough } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { GuestCommands } from '../../../src/ci/runner/vm/guest-commands.ts';
import { GuestShell } from '../../../src/ci/runner/vm/guest-shell.ts';
import { MiB } from '../../../src/lib/units.ts';

/* A guest's root can replace Kiln's agent, and then send anything. These tests play such a guest. */

const NEVER = new AbortController().signal;

function connectGuest() {
  const [requests, replies] = [new PassThrough(), new PassThrough()];
  const shell = new GuestShell(Duplex.from({ readable: replies, writable: requests }), NEVER);
  const commands = new GuestCommands(shell, NEVER);
  const openStream = (greeting) => {
    const stream = new PassThrough();
    commands.accept(stream);
    stream.write(greeting);
    return stream;
  };

  /** Starts a command, and returns the guest's end of its two outputs. */
  async function startCommand() {
    const output = [];
    const code = commands.exec({ script: ':', onOutput: (_, data) => output.push(data), signal: NEVER });
    const [id] = /\b[\da-f]{32}\b/.exec(String(await once(requests, 'data')));
    replies.write('1 0\n');
    return { id, code, output, stdout: openStream(`${id} stdout\n`), stderr: openStream(`${id} stderr\n`) };
  }
  return { shell, replies, openStream, startCommand };
}

test("a guest's endless line, stray answers and control characters do not reach the log", async () => {
  const { shell, replies } = connectGuest();
  const running = shell.run('boot', ':');
  replies.write('7 0 not asked for\nnonsense\n1 1 \x1b[2Jwrong\r');
  for (let count = 0; count < 8; count++) replies.write('x'.repeat(MiB));
  replies.write('\n');
  await expect(running).rejects.toThrow(/^the virtual machine cannot boot: [^\p{Cc}]{1,1000}$/u);
});

test('output that only begins like the end mark is kept, wherever the stream is cut', async () => {
  const { id, code, output, stdout, stderr } = await connectGuest().startCommand();
  const text = `one\0\0${id.slice(0, -1)}!\0`;
  for (const byte of Buffer.from(`${text}\0${id}003late`)) {
    if (!stdout.destroyed) stdout.write(Buffer.of(byte));
    await setImmediate();
  }
  stderr.write(`\0${id}003`);
  expect([await code, Buffer.concat(output).toString()]).toEqual([3, text]);
});

test.each([
  ['is missing', () => 'cut'],
  ['is too large', (id) => `\0${id}999`],
  ['is not a number', (id) => `\0${id}-01`],
])('a command fails if its exit code %s', async (_, ending) => {
  const { id, code, stdout } = await connectGuest().startCommand();
  stdout.end(ending(id));
  await expect(code).rejects.toThrow('without an exit code');
});

test('a connection that no command expects is closed', async () => {
  const guest = connectGuest();
  const { id, code, stdout, stderr } = await guest.startCommand();
  await setImmediate();
  const strays = [`${id} stdout\n`, `${id} stdin \n`, 'x'.repeat(100)].map(guest.openStream);
  await expect.poll(() => strays.map(({ destroyed }) => destroyed)).toEqual([true, true, true]);
  for (const stream of [stdout, stderr]) stream.write(`\0${id}000`);
  expect(await code).toBe(0);
});
