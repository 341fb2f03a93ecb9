import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import { QUICK_JVM } from './bazel.ts';
import { apiRequest } from './builds.ts';
import { kiln, PROJECT } from './processes.ts';
import { tempDir, thisTest } from './scope.ts';
import { daemon, freePort } from './services.ts';
import { TEST_KERNEL } from './tools.ts';

/** The flags of a runner with virtual machines. They are emulated, so that a test does the same on every host. */
export const VM_RUNNER_FLAGS = ['--workspaces', 'vm', '--vm-accelerator', 'emulation', '--vm-kernel', TEST_KERNEL];

const AUTHOR = ['-c', 'user.name=test', '-c', 'user.email=test@localhost', '-c', 'commit.gpgSign=false'];

/** A repository on the branch main, with one commit of these files and, with `example`, of the Bazel example. */
export function repository({ files = { 'a.txt': 'one\n' }, example, scope = thisTest } = {}) {
  const path = tempDir(scope);
  const git = (...args) =>
    execFileSync('git', [...AUTHOR, ...args], { cwd: path, encoding: 'utf8', stdio: 'pipe' }).trimEnd();
  const write = (more) => {
    for (const [name, contents] of Object.entries(more)) {
      mkdirSync(dirname(join(path, name)), { recursive: true });
      writeFileSync(join(path, name), contents);
    }
  };
  const commit = (more = {}) => {
    write(more);
    git('add', '--all');
    git('commit', '--quiet', '--message=Change');
    return git('rev-parse', 'HEAD');
  };
  if (example) {
    cpSync(join(PROJECT, 'examples/bazel'), path, { recursive: true });
    appendFileSync(join(path, '.bazelrc'), `startup ${QUICK_JVM}\n`);
  }
  git('init', '--quiet', '--initial-branch=main');
  commit(files);
  return { path, git, write, commit };
}

/** Pushes a repository to a git server on loopback, which becomes its origin. Returns the address. */
export async function host({ path, git }, scope = thisTest) {
  const [root, port] = [tempDir(scope), await freePort()];
  git('clone', '--quiet', '--bare', path, join(root, 'repo.git'));
  const program = join(git('--exec-path'), 'git-daemon');
  const flags = [
    '--listen=127.0.0.1',
    `--port=${port}`,
    `--base-path=${root}`,
    '--export-all',
    '--enable=receive-pack',
    '--verbose',
  ];
  await daemon(scope, [program, ...flags], { ready: /Ready to rumble/ }).start();
  const url = `git://127.0.0.1:${port}/repo.git`;
  git('remote', 'add', 'origin', url);
  git('fetch', '--quiet', 'origin');
  return url;
}

/** It is stopped in good order, so that it clears its workspaces away. */
export async function runnerProcess({ grpcUrl }, args = [], { workDir, scope = thisTest, ...options } = {}) {
  const folder = workDir ?? tempDir(scope);
  options.user?.own(folder);
  const run = kiln(['runner', '--json', '--remote', grpcUrl, '--work-dir', folder, ...args], { scope, ...options });
  const stop = () => {
    run.child.kill('SIGTERM');
    return run.exited;
  };
  // A second signal ends the runs that a test leaves behind.
  scope.defer(() => {
    const again = setTimeout(stop, 2000);
    return stop().finally(() => clearTimeout(again));
  });
  return Object.assign(run, JSON.parse(await run.printed(/\n/)), { workDir: folder, stop });
}

/** A proxy to the server, for a runner to use. `credentials` lists those that the server has issued to runs through it. */
export async function tapRunCredentials({ grpcUrl }) {
  const credentials = [];
  const proxy = createServer((runner) => {
    const server = connect(Number(new URL(grpcUrl).port), '127.0.0.1');
    let tail = '';
    server.on('data', (data) => {
      const text = tail + data.toString('latin1');
      credentials.push(...(text.match(/kiln_run_[\w-]{36}_\w{48}/g) ?? []));
      tail = text.slice(-93);
    });
    for (const socket of [runner, server])
      socket.setNoDelay().on('error', () => {
        runner.destroy();
        server.destroy();
      });
    runner.pipe(server).pipe(runner);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  thisTest.defer(() => void proxy.close());
  return { grpcUrl: `grpc://127.0.0.1:${proxy.address().port}`, credentials };
}

/** A step that prints `greeted` if the server's address answers with a SETTINGS frame of HTTP/2, whose type is 4. */
export function greeting({ grpcUrl }) {
  const { hostname, port } = new URL(grpcUrl);
  return `[ $(head -c 4 </dev/tcp/${hostname}/${port} | od -An -tu1 -j3) = 4 ] && echo greeted`;
}

export function startRemote({ grpcUrl }, { path }, ...args) {
  return kiln(['remote', '--remote', grpcUrl, ...args], { cwd: path });
}

/** Runs `kiln remote` to its end, and adds the run's id to what that gives. */
export async function remote(...args) {
  const end = await startRemote(...args).exited;
  return { ...end, id: [...end.stderr.matchAll(/started the run \S*?([\w-]{36})\n/g)].at(-1)?.[1] };
}

/** Waits until a run has saved its snapshot. */
export function saved(server, { id }) {
  return expect.poll(async () => (await apiRequest(server, `/builds/${id}/log`)).text).toContain('saved the snapshot');
}
