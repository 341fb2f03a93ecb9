import { realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { MiB } from '../../../../src/lib/units.ts';
import { readResourceUsage } from '../../../../src/protocol/resource-usage.ts';
import { testProviders } from '../../../ci/runner/providers.ts';
import { PROJECT, plainUser } from '../../../support/processes.ts';
import { suiteScope } from '../../../support/scope.ts';
import { describeWith } from '../../../support/tools.ts';
import { LIMIT_FLAGS, processCases, sandboxCases, usageCases } from './limit-cases.ts';
import { holdMemory } from './runaways.ts';

/*
 * A host has the controllers in one version of control groups only, and a test's own group is never one that a worker may
 * use under v2. So the worker here runs in a CI run's virtual machine. Its server and client stay in this process.
 */

const LONG = 600_000;
const GROUPS = '/sys/fs/cgroup';
const UNIT = `${GROUPS}/kiln.service`;

/**
 * Runs a command as systemd runs a unit with `User=nobody` and `Delegate=yes`. `$1` is the unit's control group, and the
 * other arguments are the command.
 */
const RUN_AS_UNIT = `group=${GROUPS}/$1; shift
  mkdir -p $group
  chown 65534 $group $group/cgroup.{procs,subtree_control,threads}
  echo 0 >$group/cgroup.procs
  exec setpriv --reuid=65534 --regid=65534 --clear-groups env HOME=/tmp "$@"`;

/** Returns a script that waits until a `holdMemory` action holds `bytes`. It sets `group`, and `sleeper` to a pid. */
const waitForAction = (bytes) => `until [ -n "$sleeper" ]; do
    sleep 0.5
    for group in ${UNIT}/kiln-worker-*/*/; do
      { read -r _ held <$group/memory.stat; } 2>/dev/null && [ $held -ge ${bytes} ] || continue
      for pid in $(<$group/cgroup.procs); do [ "$(</proc/$pid/comm)" != sleep ] || sleeper=$pid; done
    done
  done`;

describeWith(['vm', 'bubblewrap'], 'under cgroup v2, as a plain user with a delegated group', () => {
  const scope = suiteScope();
  const fixture = {};

  /** Starts a worker in the guest, and returns what it says at its start. */
  function startWorker(group, flags, wrapper = []) {
    const { guest, kiln } = fixture;
    const worker = [
      'worker',
      '--json',
      '--remote',
      guest.workspace.server,
      '--work-dir',
      `/tmp/${basename(group)}`,
      ...flags,
    ];
    const stop = new AbortController();
    scope.defer(() => stop.abort());
    return new Promise((resolve, reject) => {
      const output = { stdout: '', stderr: '' };
      const onOutput = (stream, data) => {
        output[stream] += data;
        if (output.stdout.includes('\n')) resolve(JSON.parse(output.stdout.split('\n')[0]));
      };
      guest
        .exec(RUN_AS_UNIT, { args: [group, ...wrapper, ...kiln, ...worker], onOutput, signal: stop.signal })
        .then(() => reject(new Error(`the worker ended:\n${output.stderr}`)), reject);
    });
  }

  beforeAll(async () => {
    const { kiln } = plainUser(scope);
    const [node, command] = kiln;
    const installed = [node, dirname(dirname(command)), join(PROJECT, 'node_modules')];
    const mounts = command.startsWith(PROJECT) ? [...installed, PROJECT] : installed;
    const { server, startProvider } = await testProviders(scope, 'vm', {
      mounts: mounts.map((path) => realpathSync(path)),
    });
    const platform = { EstimatedCPU: '1', EstimatedMemory: '1G', network: 'off' };
    const guest = await (await startProvider(scope)).open(scope, { key: 'guest', platform });
    Object.assign(fixture, { kiln, guest, client: server.client });
    const flags = ['--sandbox', 'bubblewrap', '--sandbox-mount', dirname(node), ...LIMIT_FLAGS];
    fixture.worker = await startWorker('kiln.service', flags);
  }, LONG);

  describe('a worker', { timeout: LONG }, () => {
    test('moves itself to a child group, and limits all of its actions together', async () => {
      expect(fixture.worker.sandbox).toMatch(/limited to 416 MiB of memory, 40 processes and .*, with cgroup v2/);
      const script = `cd ${UNIT}; cat cgroup.procs cgroup.subtree_control kiln-worker-*/{memory.max,cpu.weight}
        grep populated kiln-main/cgroup.events`;
      expect(await fixture.guest.print(script)).toEqual(['cpu memory pids', `${576 * MiB}`, '400', 'populated 1']);
    });

    test('gives an action a group with its limits and CPU weight, records its usage, and removes the group', async () => {
      const { client, guest } = fixture;
      const platform = { EstimatedCPU: '3', 'memory-limit': '64M' };
      const ended = client.run({ run: holdMemory(32, 600), platform });
      const script = `${waitForAction(32 * MiB)}; cat $group/{cpu.weight,memory.max,pids.max}; kill $sleeper`;
      expect(await guest.print(script)).toEqual(['300', `${64 * MiB}`, '40']);

      const { result } = await ended;
      const { peakMemoryBytes, cpuTimeMs } = readResourceUsage(result.executionMetadata);
      expect([result.exitCode, cpuTimeMs > 0]).toEqual([143, true]);
      expect(peakMemoryBytes).toSatisfy((bytes) => bytes >= 32 * MiB && bytes < 48 * MiB);
      const listChildren = () => guest.print(`shopt -s nullglob; echo ${UNIT}/kiln-worker-*/*/`);
      await expect.poll(listChildren, { timeout: LONG, interval: 500 }).toEqual(['']);
    });

    processCases(fixture);
  });

  describe.runIf(process.env.KILN_TEST_FULL)('at length', { timeout: LONG }, () => {
    usageCases(fixture);
    sandboxCases(fixture);

    test("a kill for the limit of all actions together is not blamed on the action's own limit", async () => {
      const setLimit = (bytes) => fixture.guest.print(`cd ${UNIT}/kiln-worker-*; echo ${bytes} >memory.max`);
      await setLimit(32 * MiB);
      const { status } = await fixture.client.run({ run: holdMemory(60) });
      await setLimit(576 * MiB);
      expect(status.message).toContain('the worker ran out of memory');
    });

    test("a restarted worker removes the groups of the one that crashed, and keeps within its unit's limits", async () => {
      const { client, guest } = fixture;
      await client.start(await client.action({ run: holdMemory(8, 600) }));
      const crash = `${waitForAction(8 * MiB)}; echo \${group%/*/}; echo 1 >${UNIT}/kiln-main/cgroup.kill
        echo 512M >${UNIT}/memory.max; echo 200 >${UNIT}/pids.max`;
      const [abandoned] = await guest.print(crash);
      const { sandbox } = await startWorker('kiln.service/kiln-main', ['--sandbox', 'none', '--slots', '1']);
      expect(sandbox).toMatch(/limited to 448 MiB of memory, 100 processes and .*, with cgroup v2/);
      await guest.print(`test ! -e ${abandoned}`);
    });

    test('a worker leaves alone a group that other programs share, and watches its actions instead', async () => {
      const { sandbox } = await startWorker('session.scope', ['--sandbox', 'none'], ['bash', '-c', '"$@"; :', 'bash']);
      expect(sandbox).toContain(`other programs share the control group ${GROUPS}/session.scope`);
    });
  });
});
