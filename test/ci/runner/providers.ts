import { randomUUID } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { RUNNER_DEFAULTS } from '../../../src/app/config/flags.ts';
import { parseRunSettings } from '../../../src/ci/run-settings.ts';
import { openWorkspaceProvider } from '../../../src/ci/runner/runner.ts';
import { Teardown } from '../../../src/lib/async/teardown.ts';
import { AssignmentSchema, Runners } from '../../../src/protocol/proto/runs.ts';
import { RemoteInstance } from '../../../src/transport/client/remote-instance.ts';
import { Channel } from '../../../src/transport/grpc/channel.ts';
import { tempDir } from '../../support/scope.ts';
import { recordingLog, testServer } from '../../support/server.ts';
import { TEST_KERNEL } from '../../support/tools.ts';

const NEVER = new AbortController().signal;
/** A small virtual machine boots faster. */
const SMALL_MACHINE = { EstimatedCPU: '1', EstimatedMemory: '256M' };

/** A real server's CAS. No run is leased, so the list of snapshots that the server would keep is kept here. */
class SnapshotRecorder extends RemoteInstance {
  /** The latest snapshot of each key. A test's runs use their key as their credential. */
  snapshots = new Map();

  async call(method, request, signal) {
    if (method !== Runners.method.addSnapshot) return super.call(method, request, signal);
    this.snapshots.set(request.credential, request.snapshot);
    return {};
  }
}

/** Returns a server, a mirror directory, and a way to start real workspace providers of one kind that use them. */
export async function testProviders(scope, kind, shared = {}) {
  const server = await testServer({ scope });
  const remote = new SnapshotRecorder(scope.use(new Channel(server.grpcUrl)));
  const mirror = tempDir(scope);

  /** Starts a provider in a work directory of its own, as another runner would. */
  async function startProvider(providerScope, more = {}) {
    const workDir = tempDir(providerScope);
    const settings = {
      ...{ ...RUNNER_DEFAULTS, workspaces: kind, remote: server.grpcUrl, credentials: {} },
      ...{ mounts: [], hidden: [], allowedSyscalls: [], vmKernel: TEST_KERNEL, vmAccelerator: 'emulation' },
      ...{ ...shared, ...more },
    };
    const provider = await openWorkspaceProvider(settings, workDir, recordingLog().log);
    providerScope.defer(() => provider[Symbol.asyncDispose]());

    /** Opens a workspace. Unless the test releases it, it is released as broken, so that nothing of it is kept. */
    async function open(runScope, { key, platform = SMALL_MACHINE, cold = false }) {
      const saved = remote.snapshots.get(key);
      const assignment = create(AssignmentSchema, {
        ...{ invocationId: randomUUID(), key, scope: key, credential: key, isTrusted: true },
        ...{ spec: { branch: 'main', platform }, snapshots: saved ? [saved] : [] },
      });
      const { spec, invocationId: id } = assignment;
      const lines = [];
      const printLine = (line) => lines.push(line);
      const request = { assignment, spec, settings: parseRunSettings(spec), mirror, remote, cold, printLine };
      const workspace = await provider.open({ ...request, signal: NEVER, holdMirror: () => new Teardown() });
      let released;
      const release = (ending) => (released ??= workspace.release(ending));
      runScope.defer(() => release('broken'));
      const isSaved = () => remote.snapshots.get(key)?.id === id;
      return { id, workspace, lines, release, isSaved, ...createShell(workspace) };
    }

    return { workDir, open };
  }

  return { server, mirror, startProvider };
}

function createShell(workspace) {
  /** Runs a script to its end, and returns its exit code and its output. */
  async function exec(script, options = {}) {
    const chunks = { stdout: [], stderr: [] };
    const onOutput = (stream, data) => void chunks[stream].push(data);
    const code = await workspace.exec({ script, onOutput, signal: NEVER, ...options });
    return { code, stdout: Buffer.concat(chunks.stdout).toString(), stderr: Buffer.concat(chunks.stderr).toString() };
  }

  /** Returns the lines that a script prints. Throws if it fails. */
  async function print(script, options) {
    const { code, stdout, stderr } = await exec(script, options);
    if (code !== 0) throw new Error(`the script exited with ${code}:\n${stdout}${stderr}`);
    return stdout.split('\n').slice(0, -1);
  }

  return { exec, print };
}
