import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { inject } from 'vitest';
import { NATIVE_PACKAGES } from './bundle.ts';
import { TestClient } from './client.ts';
import { tempDir, thisTest } from './scope.ts';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const IS_ROOT = process.getuid() === 0;
const NOBODY = { uid: 65534, gid: 65534 };
/** The global setup provides a bundle of dist/, which starts faster, unless KILN_TEST_FULL is set. */
const BUNDLE = inject('bundle');
export const KILN = [process.execPath, join(BUNDLE ?? PROJECT, 'bin/kiln.js')];

/** A `wrapper` under which stdout and stderr are one terminal, by util-linux's `script`. */
export const ON_A_TERMINAL = ['sh', '-c', 'script -qec "$*" /dev/null', 'sh'];

/** Starts the built `kiln` command. `wrapper` is a command that runs it; `user` comes from `plainUser`. */
export function kiln(args, { scope = thisTest, env = {}, wrapper = [], user, cwd = '/' } = {}) {
  // A server has a runner only if a test asks for one. One that is killed would leave mounts in the test's folder.
  const noRunner =
    args.join(' ').startsWith('server start') && !args.some((arg) => /^--(runner-slots|print-config)$/.test(arg))
      ? ['--runner-slots', '0']
      : [];
  const [program, ...rest] = [...wrapper, ...(user?.kiln ?? KILN), ...args, ...noRunner];
  const child = spawn(program, rest, { env: { ...process.env, ...env }, cwd, ...user?.ids });
  const run = { child, stdout: '', stderr: '' };
  child.stdout.on('data', (data) => (run.stdout += data));
  child.stderr.on('data', (data) => (run.stderr += data));
  run.exited = once(child, 'close').then(([code, signal]) => ({
    code,
    signal,
    stdout: run.stdout,
    stderr: run.stderr,
  }));
  run.printed = async (pattern, stream = 'stdout') => {
    while (!pattern.test(run[stream])) {
      const ended = await Promise.race([once(child[stream], 'data').then(() => false), run.exited]);
      if (ended && !pattern.test(run[stream]))
        throw new Error(`kiln ended before it printed ${pattern}:\n${run.stderr}`);
    }
    return run[stream];
  };
  scope.defer(() => {
    child.kill('SIGKILL');
    return run.exited;
  });
  return run;
}

export async function serverProcess(args = [], { dataDir, port = 0, retries, ...options } = {}) {
  const folder = dataDir ?? tempDir(options.scope);
  const flags = ['--json', '--data-dir', folder, '--port', String(port), '--http-port', '0', ...args];
  const run = kiln(['server', 'start', ...flags], options);
  const started = JSON.parse(await run.printed(/\n/));
  const client = new TestClient(started.grpcUrl, { scope: options.scope, retries });
  const connect = (more) => new TestClient(started.grpcUrl, more);
  return Object.assign(run, started, { client, connect, port: new URL(started.grpcUrl).port });
}

export async function workerProcess(remote, args = [], options = {}) {
  const workDir = tempDir(options.scope, options.under);
  options.user?.own(workDir);
  const run = kiln(['worker', '--json', '--remote', remote, '--work-dir', workDir, ...args], options);
  return Object.assign(run, JSON.parse(await run.printed(/\n/)), { workDir });
}

/** A user other than root: this one, or else `nobody`, who gets a copy of Kiln if this one is out of its reach. */
export function plainUser(scope = thisTest) {
  if (!IS_ROOT) return { kiln: KILN, own() {} };
  const user = { kiln: KILN, ids: NOBODY, own: (path) => chownSync(path, NOBODY.uid, NOBODY.gid) };
  if (spawnSync(KILN[0], [KILN[1], '--version'], { cwd: '/', ...NOBODY }).status === 0) return user;
  const copy = tempDir(scope);
  const packages = BUNDLE ? NATIVE_PACKAGES.map((name) => `node_modules/${name}`) : ['node_modules'];
  execFileSync('cp', ['-RL', 'bin', 'dist', 'package.json', copy], { cwd: BUNDLE ?? PROJECT });
  execFileSync('cp', ['-RH', '--parents', ...packages, copy], { cwd: PROJECT });
  cpSync(process.execPath, join(copy, 'node'));
  execFileSync('chmod', ['-R', 'a+rX', copy]);
  return { ...user, kiln: [join(copy, 'node'), join(copy, 'bin/kiln.js')] };
}

let sleeps = 0;

/** A `sleep` that outlasts any test, with a length by which it can be told from every other. */
export function longSleep() {
  const command = `sleep 600.${process.pid}0${++sleeps}`;
  const isRunning = () => processTable().some(({ args }) => args === command);
  return { command, isRunning };
}

export function processTable() {
  return process.platform === 'linux' ? readdirSync('/proc').flatMap(processInProc) : processesByPs();
}

/** A slim image has no `ps`. */
function processInProc(name) {
  try {
    const [, parent] = /.*\) \S (\d+)/s.exec(readFileSync(`/proc/${Number(name)}/stat`, 'utf8'));
    const args = readFileSync(`/proc/${name}/cmdline`, 'utf8').replaceAll('\0', ' ').trim();
    return { pid: Number(name), parent: Number(parent), args };
  } catch {
    // It has ended, or is not a process.
    return [];
  }
}

function processesByPs() {
  const lines = spawnSync('ps', ['-A', '-o', 'pid=,ppid=,args='], { encoding: 'utf8' }).stdout.trim().split('\n');
  return lines.map((line) => {
    const [, pid, parent, args] = /(\d+)\s+(\d+)\s*(.*)/.exec(line);
    return { pid: Number(pid), parent: Number(parent), args };
  });
}
