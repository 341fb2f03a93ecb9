import { randomBytes } from 'node:crypto';
import { chownSync, mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { failure } from '../../support/blobs.ts';
import { IS_ROOT } from '../../support/processes.ts';
import { registry } from '../../support/registry.ts';
import { greeting } from '../../support/runs.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { testProviders } from './providers.ts';

/*
 * What every `WorkspaceProvider` must do. A machine is a container or a virtual machine, and must do more than a
 * recycled directory. An emulated machine takes seconds to boot, so the cases share their workspaces.
 */

const LONG = 400_000;
const LARGE_FILE_SIZE = 24 * MiB;

/** Starts a process in a session of its own, which runs each line that is written to ~/ask. */
const START_DAEMON = `mkfifo ~/ask ~/answer
  setsid -f bash -c 'while read -r line <~/ask; do eval "$line" >~/answer; done' </dev/null &>/dev/null`;
/** Makes that process count in its memory, and prints the count. */
const ASK = "echo 'echo $((++n))' >~/ask; cat ~/answer";

/** Defines `has_ended PID`, which waits for up to a minute until a process is gone or is a zombie. */
const HAS_ENDED = `has_ended() {
  while read -r _ _ state _ </proc/$1/stat && [ $state != Z ]; do sleep 0.05; [ $SECONDS -lt 60 ]; done
}`;

const greetServer = ({ server }) => greeting({ grpcUrl: `grpc://${server}` });

/** Returns a script that prints each of `steps` that succeeds. */
const listAllowed = (steps) => steps.map((step) => `if (${step}) 2>/dev/null; then echo '${step}'; fi`).join('\n');

/**
 * Runs the contract on one kind of workspace.
 *
 * - `isMachine` adds the cases on isolation, limits, images and snapshots.
 * - `isSlow` leaves out the cases that only boot further machines, unless KILN_TEST_FULL is set.
 * - `limits` is a script that shows the CPU and network limits of half a CPU and no network, and the lines it prints.
 * - `moreCases` may add cases that use the fixture's saved workspace.
 */
export function workspaceContract(kind, { isMachine = false, isSlow = false, limits, moreCases } = {}) {
  const scope = suiteScope();
  const fixture = { skipsBoots: isSlow && !process.env.KILN_TEST_FULL };
  beforeAll(async () => {
    fixture.mount = createMount(scope);
    const hostPaths = { mounts: [fixture.mount], hidden: [join(fixture.mount, 'hidden')] };
    Object.assign(fixture, await testProviders(scope, kind, hostPaths));
    writeFileSync(join(fixture.mirror, 'first'), 'first\n');
    fixture.provider = await fixture.startProvider(scope);
    fixture.run = await fixture.provider.open(scope, { key: 'shared' });
  }, LONG);

  describe('a new workspace', { timeout: LONG }, () => {
    commandCases(fixture);
    if (isMachine) isolationCases(fixture);
  });

  describe('after a run', { timeout: LONG }, () => {
    beforeAll(async () => {
      const large = join(fixture.mirror, 'large');
      writeFileSync(large, randomBytes(LARGE_FILE_SIZE));
      await fixture.run.print(`${START_DAEMON}; ${ASK}; echo kept >~/note; cat >~/large`, { stdin: large });
      await fixture.run.release('done');
      if (isMachine) await vi.waitUntil(fixture.run.isSaved, { timeout: LONG });
    }, LONG);

    reuseCases(fixture);
    if (isMachine) snapshotCases(fixture);
    moreCases?.(fixture);
  });

  if (isMachine) describe('a workspace with an image and limits', { timeout: LONG }, () => imageCases(fixture, limits));
}

/** Returns a directory for `--sandbox-mount`, with a file that a run may read and three that it may not. */
function createMount(scope) {
  const mount = tempDir(scope);
  mkdirSync(join(mount, 'theirs'), { mode: 0o700 });
  for (const name of ['public', 'hidden', 'theirs/file']) writeFileSync(join(mount, name), `${name}\n`);
  writeFileSync(join(mount, 'private'), 'private\n', { mode: 0o600 });
  if (IS_ROOT) for (const name of ['public', 'private', 'theirs']) chownSync(join(mount, name), 4321, 4321);
  return mount;
}

function commandCases(fixture) {
  test('is cold and says so, and has an empty home, the mirror and the server', async () => {
    const { workspace, lines, print } = fixture.run;
    expect([workspace.isWarm, workspace.resumed, workspace.failure]).toEqual([false, undefined, undefined]);
    expect(lines).toContainEqual(expect.stringContaining('starting cold'));
    const script = `echo ~; test ! -e ~/repo; : >~/written; cat "$1/first"; ${greetServer(workspace)}`;
    expect(await print(script, { args: [workspace.mirror] })).toEqual([workspace.home, 'first', 'greeted']);
  });

  test('passes arguments and variables as they are, and returns both streams and the exit code', async () => {
    const odd = `$(false) "a=b" 'é'\n*`;
    const script = 'printf "[%s]" "$@"; printf %s "$ODD" >&2; exit 7';
    expect(await fixture.run.exec(script, { args: [odd, ''], env: { ODD: odd } })).toEqual({
      code: 7,
      stdout: `[${odd}][]`,
      stderr: odd,
    });
  });

  test("gives a command no input, none of the runner's variables and none of an earlier command's", async () => {
    await fixture.run.print(':', { env: { EARLIER: '1' } });
    expect(await fixture.run.print('cat; echo "[$EARLIER$VITEST]"')).toEqual(['[]']);
  });

  test('ends a script at its first failure, even within a pipe, and reports a signal as a shell does', async () => {
    expect(await fixture.run.exec('(exit 3) | :; echo late')).toMatchObject({ code: 3, stdout: '' });
    expect((await fixture.run.exec('kill -KILL $$')).code).toBe(137);
  });

  test('carries any bytes in and out, and loses none if their reader is slow', async () => {
    const stdin = join(tempDir(), 'input');
    const data = randomBytes(MiB);
    writeFileSync(stdin, data);
    const chunks = [];
    const onOutput = (_, chunk) => setImmediate().then(() => chunks.push(chunk));
    await fixture.run.exec('cat', { stdin, onOutput });
    expect(Buffer.concat(chunks).equals(data)).toBe(true);
  });

  test('ends what a command leaves running', async () => {
    const [pid] = await fixture.run.print('sleep 600 & echo $!');
    expect(await fixture.run.print(`${HAS_ENDED}; has_ended ${pid}; echo ended`)).toEqual(['ended']);
  });

  test('streams output, and rejects with the reason when a command is aborted', async () => {
    const controller = new AbortController();
    const reason = new Error('enough');
    let pid;
    const onOutput = (_, data) => {
      pid ??= Number.parseInt(data, 10);
      controller.abort(reason);
    };
    const options = { signal: controller.signal, onOutput };
    await expect(fixture.run.exec('echo $$; exec sleep 600', options)).rejects.toBe(reason);
    await expect(fixture.run.exec(': >~/late', options)).rejects.toBe(reason);
    expect(await fixture.run.print(`${HAS_ENDED}; has_ended ${pid}; test ! -e ~/late; echo ended`)).toEqual(['ended']);
  });
}

/** Checks that programs which see user 0 can do as root does, in the home directory and in the root file system. */
async function expectRootOverFiles({ print }) {
  const script = `mkdir -p ~/owners/from/sealed; cd ~/owners
    echo x >from/sealed/tool; chmod 6750 from/sealed/tool; chmod 500 from/sealed
    tar -C from --owner=1234567 --group=89 -cf archive .
    mkdir /extracted; tar -C /extracted -xf archive
    cp -a /extracted copied
    install -o 7 -g 8 -m 2711 copied/sealed/tool installed
    echo more >>copied/sealed/new; chown 9:9 copied/sealed/new; chmod 0 copied/sealed/new; cat copied/sealed/new
    stat -c '%u:%g %a' /extracted/sealed{,/tool} copied/sealed{,/tool} installed
    rm -r /extracted ~/owners`;
  const extracted = ['1234567:89 500', '1234567:89 6750'];
  expect(await print(script)).toEqual(['more', ...extracted, ...extracted, '7:8 2711']);
}

function isolationCases(fixture) {
  test('lets tar, cp and install set any owner and mode', () => expectRootOverFiles(fixture.run));

  test('lets git work in a directory that an archive gave to another user', async () => {
    const script = 'git init -q --template= ~/given; chown 1000 ~/given; git -C ~/given rev-parse --git-dir';
    expect(await fixture.run.print(script)).toEqual(['.git']);
  });

  test("sees none of the host's homes or secrets, and no private file of its other users", async () => {
    const { run, mount, server, provider } = fixture;
    const paths = [join(homedir(), '.cache'), server.dataDir, provider.workDir].map((path) => `test -e ${path}`);
    const files = ['hidden', ...(IS_ROOT ? ['private', 'theirs/file'] : [])].map((name) => join(mount, name));
    const reads = ['/etc/shadow', ...files].map((path) => `read -r _ <${path}`);
    expect(await run.print(`cat ${mount}/public\n${listAllowed([...paths, ...reads])}`)).toEqual(['public']);
  });

  test("cannot change the host's files", async () => {
    const { run, mount, mirror } = fixture;
    const describeFiles = () =>
      [mount, mirror].flatMap((directory) =>
        readdirSync(directory).map((name) => [name, statSync(join(directory, name)).ctimeMs]),
      );
    const before = describeFiles();
    const changes = [`${mount}/public`, `${run.workspace.mirror}/first`].flatMap((path) => [
      `echo >>${path}`,
      `: >${path}.new`,
      `chown 5 ${path}`,
    ]);
    // A machine may keep such a change to itself.
    await run.print(listAllowed(changes));
    expect(describeFiles()).toEqual(before);
  });

  test("has a route out, and reaches nothing on the host's loopback but the server, at its port there", async () => {
    const { run, server } = fixture;
    const script = `ip route show default; ${greeting(server)}
      ${listAllowed([`: </dev/tcp/127.0.0.1/${new URL(server.httpUrl).port}`])}`;
    expect(await run.print(script)).toEqual([expect.stringContaining('default via'), 'greeted']);
  });
}

function reuseCases(fixture) {
  test('the next run of the key finds its files and processes, the server, and what the mirror has gained', async () => {
    writeFileSync(join(fixture.mirror, 'second'), 'second\n');
    const { workspace, print } = await fixture.provider.open(thisTest, { key: 'shared' });
    const script = `cat ~/note "$1/second"; ${ASK}; ${greetServer(workspace)}`;
    expect(await print(script, { args: [workspace.mirror] })).toEqual(['kept', 'second', '2', 'greeted']);
    expect(workspace.isWarm).toBe(true);
  });

  describe.skipIf(fixture.skipsBoots)('a run of another key', () => {
    const listMarks = async (run, mark) => [run.workspace.isWarm, ...(await run.print(`cd; : >${mark}; echo *-mark`))];

    test('shares nothing with it, with a run at the same time, with a broken run, or if it asks to be cold', async () => {
      const open = (more) => fixture.provider.open(thisTest, { key: 'other', ...more });
      const [left, right] = await Promise.all([open(), open()]);
      await left.print('test ! -e ~/note');
      expect(await listMarks(left, 'left-mark')).toEqual([false, 'left-mark']);
      expect(await listMarks(right, 'right-mark')).toEqual([false, 'right-mark']);
      await left.release('done');
      await right.release('broken');
      expect(await listMarks(await open({ cold: true }), 'cold-mark')).toEqual([false, 'cold-mark']);
      expect(await listMarks(await open(), 'next-mark')).toEqual([true, 'left-mark next-mark']);
    });
  });
}

function snapshotCases(fixture) {
  test("another runner resumes its processes and the server's port, and fetches its disk as it is read", async () => {
    const other = await fixture.startProvider(thisTest);
    const { workspace, print } = await other.open(thisTest, { key: 'shared' });
    expect(workspace).toMatchObject({ isWarm: true, resumed: { id: fixture.run.id, branch: 'main' } });
    expect(await print(`${ASK}; ${greeting(fixture.server)}`)).toEqual(['2', 'greeted']);

    const chunks = join(other.workDir, 'chunks');
    const countFetched = () => readdirSync(chunks).reduce((sum, name) => sum + statSync(join(chunks, name)).size, 0);
    const fetched = countFetched();
    await print('cmp ~/large "$1/large"', { args: [workspace.mirror] });
    await expect.poll(() => countFetched() - fetched).toBeGreaterThan(LARGE_FILE_SIZE / 2);
  });
}

function imageCases(fixture, limits) {
  const scope = suiteScope();
  const platform = { EstimatedCPU: '0.5', EstimatedMemory: '192M', EstimatedFreeDiskBytes: '64M', network: 'off' };
  let image;
  let run;
  beforeAll(async () => {
    const served = await registry(scope, ['tar', 'cp', 'install', 'chown', 'stat', 'dd', 'od', 'head']);
    image = served.image;
    platform['container-image'] = `${image}@${served.digest}`;
    run = await fixture.provider.open(scope, { key: 'image', platform });
  }, LONG);

  test("has the image's files and variables, and not the host's", async () => {
    const script = `echo $FLAVOUR\n${listAllowed(['test -e /usr/bin/env', `test -e ${fixture.mount}`])}`;
    expect(await run.print(script)).toEqual(['tiny']);
  });

  test('lets tar, cp and install set any owner and mode', () => expectRootOverFiles(run));

  test('has the CPU that it asks for, and no network but the server', async () => {
    const [script, expected] = limits;
    expect(await run.print(`${script}\n${greeting(fixture.server)}`)).toEqual([...expected, 'greeted']);
  });

  test('has no more disk or memory than it asks for, and goes on when either is full', async () => {
    const script = `dd if=/dev/zero of=~/large bs=1M count=80 status=none || echo disk is full; rm ~/large
      dd if=/dev/zero of=/dev/null bs=300M count=1 status=none || echo memory is full`;
    expect(await run.print(script)).toEqual(['disk is full', 'memory is full']);
  });

  test('says so if its image cannot be pulled', async () => {
    const opening = fixture.provider.open(thisTest, { key: 'image', platform: { 'container-image': `${image}0` } });
    await expect(opening).rejects.toEqual(failure(Code.FAILED_PRECONDITION, 'cannot pull the image'));
  });

  test.skipIf(fixture.skipsBoots)(
    'keeps what is written to its root, and is cold if the image is another',
    async () => {
      await run.print('echo installed >/usr/bin/new');
      await run.release('done');
      await expect.poll(run.isSaved, { timeout: LONG }).toBe(true);
      const next = await fixture.provider.open(thisTest, { key: 'image', platform });
      expect(await next.print('cat /usr/bin/new')).toEqual(['installed']);
      const onHost = await fixture.provider.open(thisTest, { key: 'image' });
      expect(onHost.lines).toContainEqual(expect.stringMatching(/starting cold, .* it is from another image/));
      await onHost.print('test ! -e /usr/bin/new');
    },
  );
}
