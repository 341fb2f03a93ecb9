import { beforeAll, expect, test } from 'vitest';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { serverProcess } from '../../support/processes.ts';
import { suiteScope } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';
import { offlineBazel } from './offline-bazel.ts';

const [ARCH, GO_ARCH] = process.arch === 'arm64' ? ['aarch64', 'arm64'] : ['x86_64', 'amd64'];

/** The `exec_properties` of public repositories, as they spell them for other servers. */
const USUAL = [
  { OSFamily: 'Linux', 'container-image': '' },
  { OsFamily: 'linux', Arch: ARCH, Pool: 'default' },
  { Arch: GO_ARCH, Pool: '', 'container-image': 'none' },
  { EstimatedCPU: '64', EstimatedMemory: '64MB', EstimatedFreeDiskBytes: '20GB' },
  { EstimatedComputeUnits: '200' },
  { 'use-self-hosted-executors': 'true', 'workload-isolation-type': 'oci', 'recycle-runner': 'true' },
  { dockerNetwork: 'off', dockerInit: 'true', 'nonroot-workspace': 'true' },
  { dockerAddCapabilities: 'SYS_PTRACE', dockerReuse: 'True', dockerNetwork: 'standard' },
  { dockerPrivileged: 'False', dockerRunAsRoot: 'False', dockerSiblingContainers: 'False' },
  { 'cache-silo-key': 'ubuntu-2', gceMachineType: 'e2-standard-16', 'label:action_default': '1' },
  { 'min-cores': '2', 'max-cores': '4' },
  { team: 'web' },
];

const USERS = { root: { dockerUser: 'root' }, rbe_root: { dockerRunAsRoot: 'True' }, nobody: { dockerUser: 'nobody' } };

const genrule = (name, properties) =>
  `genrule(name = "${name}", outs = ["${name}.txt"], cmd = "id -u >$@", exec_properties = ${JSON.stringify(properties)})`;
const toBuildFile = (targets) =>
  Object.entries(targets)
    .map(([name, properties]) => genrule(name, properties))
    .join('\n');

describeWith(['bazel-9', 'bubblewrap'], "Bazel 9's exec_properties", () => {
  const scope = suiteScope();
  let workspace;
  let server;
  const build = (...args) => workspace.bazel('build', `--remote_executor=${server.grpcUrl}`, ...args);

  beforeAll(async () => {
    const files = {
      'usual/BUILD': toBuildFile({ ...USUAL, ...USERS }),
      'unmet/BUILD': toBuildFile({
        image: { 'container-image': 'docker://example.com/ubuntu:22.04' },
        privileged: { dockerPrivileged: 'True' },
      }),
    };
    workspace = await offlineBazel(9, files, scope);
    const flags = ['--slots', '2', '--ignore-property', 'team', '--limit', 'no-worker-timeout=1s'];
    server = await serverProcess(flags, { scope });
  });

  test('that repositories usually have run on a server with no config', async () => {
    const { stderr } = await build('//usual:all');
    expect(stderr).toContain(`${USUAL.length + Object.keys(USERS).length} remote`);
    const ids = Object.keys(USERS).map((name) => workspace.text(`bazel-bin/usual/${name}.txt`));
    expect(ids).toEqual(['0\n', '0\n', '65534\n']);
  });

  test('that no worker offers fail once, with the flag that fixes it', async () => {
    const { message } = await build('--keep_going', '//unmet:all').catch((error) => error);
    expect(message).toContain('--container-image "docker://example.com/ubuntu:22.04"');
    expect(message).toContain('--ignore-property "dockerPrivileged"');
    const filter = 'target_id = //unmet:privileged';
    expect((await server.client.call(Operations.method.listOperations, { filter })).operations).toHaveLength(1);
  });
});
