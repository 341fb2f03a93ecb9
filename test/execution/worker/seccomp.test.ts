import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { file } from '../../support/client.ts';
import { kiln, serverProcess } from '../../support/processes.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['bubblewrap', 'g++'], "the sandbox's seccomp filter", () => {
  const scope = suiteScope();
  const fixture = {};
  beforeAll(async () => {
    fixture.probe = join(tempDir(scope), 'probe');
    execFileSync('g++', ['-o', fixture.probe, join(import.meta.dirname, 'syscall-probe.cc')]);
    fixture.client = (await serverProcess(['--sandbox', 'bubblewrap'], { scope })).client;
  });
  const runProbe = async (client, ...args) => {
    const inputs = { probe: file(readFileSync(fixture.probe), { isExecutable: true }) };
    return (await client.run({ args: ['./probe', ...args], inputs })).stdout.trim().split('\n');
  };

  test('denies the calls on its list, by their arguments where those matter', async () => {
    expect(await runProbe(fixture.client)).toEqual([
      ...['keyctl ENOSYS', 'bpf EPERM', 'perf_event_open EPERM', 'io_uring_setup ENOSYS'],
      ...['socket EAFNOSUPPORT', 'socket EINVAL', 'ioctl EPERM', 'ioctl EBADF', 'ptrace ESRCH', 'personality OK'],
    ]);
  });

  test('applies to 32-bit calls, and refuses the x32 ABI', async ({ skip }) => {
    skip(process.arch !== 'x64' || spawnSync(fixture.probe, ['32']).status !== 0, 'this kernel has no x86 32-bit ABI');
    expect(await runProbe(fixture.client, '32')).toEqual(['ia32 ENOSYS', 'ia32 OK', 'x32 ENOSYS']);
  });

  test('lets an action make a sandbox of its own', async () => {
    const { stdout, stderr } = await fixture.client.run({ run: 'bwrap --unshare-all --uid 7 --ro-bind / / id -u' });
    expect(stdout + stderr).toBe('7\n');
  });

  test('leaves out a call that --sandbox-allow-syscall names', async () => {
    const { client } = await serverProcess(['--sandbox-allow-syscall', 'ioctl']);
    expect(await runProbe(client)).toEqual(expect.not.arrayContaining(['ioctl EPERM']));
    expect(await runProbe(client)).toContain('socket EAFNOSUPPORT');
    const { stderr } = await kiln(['worker', '--sandbox-allow-syscall', 'read']).exited;
    expect(stderr).toContain('does not deny that call; choose from add_key');
  });
});
