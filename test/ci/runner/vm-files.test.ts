import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { createNfsPrograms } from '../../../src/ci/runner/vm/nfs/procedures.ts';
import { serveRpc } from '../../../src/ci/runner/vm/nfs/rpc-server.ts';
import { encodeXdr, XdrReader } from '../../../src/ci/runner/vm/nfs/xdr.ts';
import { createExactReader } from '../../../src/lib/async/exact-reader.ts';
import { IS_ROOT } from '../../support/processes.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';

/* A guest's root can send the runner's NFS server what Linux never would. These tests are such a client. */

const [NFS, MOUNT] = [100_003, 100_005];
const [MNT, LOOKUP, READLINK, READ, WRITE, READDIR] = [1, 3, 5, 6, 7, 16];
const [OK, NOENT, IO, ACCES, NOTDIR, STALE] = [0, 2, 5, 13, 20, 70];
const NO_PROCEDURE = 3;

/** Starts a server of one tree, and returns a client of it. */
async function connectClient(layout) {
  const programs = createNfsPrograms({ system: layout });
  const server = createServer((peer) => serveRpc(peer, programs).catch(() => peer.destroy())).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const socket = connect(server.address().port, '127.0.0.1').setNoDelay();
  thisTest.defer(() => [socket.destroy(), server.close()]);
  const readBytes = createExactReader(socket, 'the server');

  async function call(program, procedure, ...args) {
    const message = encodeXdr([1, 0, 2, program, 3, procedure, 0, 0, 0, 0, ...args]);
    socket.write(Buffer.concat([encodeXdr([2 ** 31 + message.length]), message]));
    const reply = await readBytes((await readBytes(4)).readUInt32BE() - 2 ** 31);
    const results = new XdrReader(reply.subarray(24));
    const outcome = reply.readUInt32BE(20);
    return { outcome, status: outcome === 0 && reply.length > 24 ? results.readWord() : undefined, results, reply };
  }
  const root = (await call(MOUNT, MNT, Buffer.from('/system'))).results.readBytes();

  /** Each of these returns a status if it fails. */
  async function lookUp(...names) {
    let handle = root;
    for (const name of names) {
      const { status, results } = await call(NFS, LOOKUP, handle, Buffer.from(name, 'latin1'));
      if (status !== OK) return status;
      handle = results.readBytes();
    }
    return handle;
  }
  async function read(handle) {
    if (typeof handle === 'number') return handle;
    const { status, results } = await call(NFS, READ, handle, 0n, 2 ** 32 - 1);
    if (status !== OK) return status;
    for (let word = 0; word < 3; word++) results.readWord();
    return results.readBytes().toString();
  }
  return { socket, root, call, lookUp, read, readPath: async (...names) => read(await lookUp(...names)) };
}

describe.runIf(process.platform === 'linux')('the files that a virtual machine is served', () => {
  const scope = suiteScope();
  let top;
  let layout;
  /** The names that lead from the tree's root to the mounted directory. */
  let mounted;

  beforeAll(() => {
    top = tempDir(scope);
    for (const name of ['base', 'mount/masked', 'mount/deep/er']) mkdirSync(join(top, name), { recursive: true });
    for (const name of ['outside', 'mount/masked/file']) writeFileSync(join(top, name), 'SECRET');
    for (const name of ['base/plain', 'mount/deep/er/file']) writeFileSync(join(top, name), name);
    writeFileSync(Buffer.from(join(top, 'base/\xff'), 'latin1'), 'not UTF-8');
    symlinkSync(top, join(top, 'base/to-directory'));
    symlinkSync(join(top, 'outside'), join(top, 'base/to-file'));
    execFileSync('mkfifo', [join(top, 'base/fifo')]);
    layout = { path: join(top, 'base'), hostMounts: [join(top, 'mount')], maskedPaths: [join(top, 'mount/masked')] };
    mounted = join(top, 'mount').split('/').slice(1);
  });

  test('are those of its tree, under any name, and no others', async () => {
    const { readPath, lookUp, call } = await connectClient(layout);
    expect([await readPath('plain'), await readPath('\xff'), await readPath('..', '..', 'plain')]).toEqual([
      'base/plain',
      'not UTF-8',
      'base/plain',
    ]);
    const refused = [
      [['..', 'outside'], NOENT],
      [['../outside'], NOENT],
      [['plain\0'], NOENT],
      [['to-directory', 'outside'], NOTDIR],
      [['to-file'], IO],
      [['fifo'], NOENT],
      [[...mounted, '..', 'outside'], NOENT],
      [[...mounted, 'masked', 'file'], NOENT],
    ];
    for (const [names, status] of refused) expect(await readPath(...names), names.join('/')).toBe(status);
    const { reply } = await call(NFS, READDIR, await lookUp(...mounted), 0n, 0n, 4096);
    expect([reply.includes('deep'), reply.includes('masked')]).toEqual([true, false]);
    expect((await call(NFS, WRITE, await lookUp('plain'), 0n, 1, 0, Buffer.of(1))).outcome).toBe(NO_PROCEDURE);
  });

  test.runIf(IS_ROOT)("do not include another user's private ones, though the runner is root", async () => {
    const path = join(top, 'mount/theirs');
    writeFileSync(path, 'SECRET', { mode: 0o600 });
    chownSync(path, 4321, 4321);
    expect(await (await connectClient(layout)).readPath(...mounted, 'theirs')).toBe(ACCES);
  });

  test('keep their handles on another runner, unless they are masked there or gone', async () => {
    writeFileSync(join(top, 'base/passing'), '');
    const before = await connectClient({ ...layout, maskedPaths: [] });
    const handles = [];
    for (const names of [[...mounted, 'deep', 'er', 'file'], [...mounted, 'masked', 'file'], ['passing']])
      handles.push(await before.lookUp(...names));
    rmSync(join(top, 'base/passing'));
    const after = await connectClient(layout);
    const contents = [];
    for (const handle of handles) contents.push(await after.read(handle));
    expect(contents).toEqual(['mount/deep/er/file', STALE, STALE]);
  });

  test('are gone once the host has put a symlink in place of their directory', async () => {
    const directory = join(top, 'base/replaced');
    mkdirSync(directory);
    writeFileSync(join(directory, 'outside'), 'inside');
    const { lookUp, read } = await connectClient(layout);
    const handle = await lookUp('replaced', 'outside');
    expect(await read(handle)).toBe('inside');
    rmSync(directory, { recursive: true });
    symlinkSync(top, directory);
    expect(await read(handle)).toBe(STALE);
  });

  test('are not reached by a forged handle', async () => {
    const { call, lookUp } = await connectClient(layout);
    const genuine = await lookUp('to-directory');
    const handles = fc.oneof(
      fc.uint8Array({ maxLength: 80 }),
      fc.uint8Array({ minLength: 1, maxLength: 4 }).map((more) => Buffer.concat([genuine, more])),
    );
    const property = fc.asyncProperty(handles, fc.constantFrom(READ, READLINK, READDIR), async (handle, procedure) => {
      expect((await call(NFS, procedure, handle, 0n, 0n, 4096)).status).toBe(STALE);
    });
    await fc.assert(property);
  });

  test.each([
    ['too large', encodeXdr([2 ** 32 - 1])],
    ['cut short', encodeXdr([2 ** 31 + 8, 1, 0])],
  ])('are no longer served on a connection after a call that is %s', async (_, bytes) => {
    const { socket, readPath } = await connectClient(layout);
    socket.write(bytes);
    await expect(readPath('plain')).rejects.toThrow();
  });
});
