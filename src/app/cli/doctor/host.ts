import { accessSync, constants, existsSync, mkdtempSync, realpathSync, rmSync, statfsSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import type { ActionDirectories } from '../../../execution/worker/action-directories.ts';
import { errorMessage } from '../../../lib/errors.ts';
import { findProgram } from '../../../lib/fs/files.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { formatSize } from '../../../lib/units.ts';
import { SERVER_DEFAULTS } from '../../config/flags.ts';
import { type CheckResult, type DoctorFinding, runDoctorCheck } from './finding.ts';
import { diagnoseWorkspaces } from './workspaces.ts';

const MIN_OPEN_FILES = 8192;
/** The filesystem types that Linux's `statfs` reports for NFS, SMB, SMB2 and CIFS. */
const NETWORK_FILESYSTEMS = [0x6969, 0x517b, 0xfe534d42, 0xff534d42];

/** Runs `kiln doctor`'s checks of this machine. */
export async function diagnoseHost(dataDir: string, vmKernel?: string): Promise<DoctorFinding[]> {
  return [
    await runDoctorCheck('Node', checkNode),
    await runDoctorCheck(
      'Native modules',
      checkModules,
      'install Kiln again, on Linux or macOS with an x64 or arm64 processor',
    ),
    await runDoctorCheck('Data folder', () => checkDataDir(dataDir), 'choose another with --data-dir'),
    await runDoctorCheck('Open files', checkOpenFiles),
    await runDoctorCheck('Sandbox', checkSandbox),
    await runDoctorCheck('Limits', checkLimits),
    ...(await diagnoseWorkspaces(vmKernel)),
    await runDoctorCheck('Bazel', checkBazel),
  ];
}

function checkNode(): CheckResult {
  const [major = 0, minor = 0] = process.versions.node.split('.').map(Number);
  const detail = `${process.versions.node} on ${process.platform} ${process.arch}`;
  const isRecent = major > 20 || (major === 20 && minor >= 19);
  return isRecent ? { status: 'ok', detail } : { status: 'FAIL', detail, fix: 'install Node 20.19 or later' };
}

async function checkModules(): Promise<CheckResult> {
  const { SqliteHandle } = await import('../../../lib/db/sqlite-driver.ts');
  const { compress } = await import('../../../lib/compression/zstd.ts');
  new SqliteHandle(':memory:').close();
  // zstd may load its binary only at its first use.
  compress(new Uint8Array(0));
  return { status: 'ok', detail: 'SQLite and zstd load' };
}

function checkDataDir(dataDir: string): CheckResult {
  // The directory may not exist yet, so check the nearest ancestor that does.
  let nearest = dataDir;
  while (!existsSync(nearest)) nearest = dirname(nearest);
  if (!statSync(nearest).isDirectory()) throw new Error(`${nearest} is not a directory`);
  accessSync(nearest, constants.W_OK);
  const { bavail, bsize, type } = statfsSync(nearest);
  const detail = `${dataDir} has ${formatSize(bavail * bsize)} free`;
  if (NETWORK_FILESYSTEMS.includes(type)) {
    return {
      status: 'warn',
      detail: `${detail}, on a network filesystem`,
      fix: 'use a local disk, because the store relies on file locks and memory-mapped files',
    };
  }
  if (bavail * bsize >= SERVER_DEFAULTS.maxSize) return { status: 'ok', detail };
  return {
    status: 'warn',
    detail,
    fix: `the cache can grow to ${formatSize(SERVER_DEFAULTS.maxSize)}; free some space, or lower that with --max-size`,
  };
}

function checkOpenFiles(): CheckResult {
  // Node has no getrlimit, but its diagnostic report has the limits. It raises the soft limit to the hard one at start.
  const report = process.report.getReport() as { userLimits?: { open_files?: { soft: number | string } } };
  const limit = report.userLimits?.open_files?.soft ?? 'unlimited';
  const detail = `the limit is ${limit}`;
  if (typeof limit === 'string' || limit >= MIN_OPEN_FILES) return { status: 'ok', detail };
  return {
    status: 'warn',
    detail,
    fix: `raise the hard limit to ${MIN_OPEN_FILES} or more, because each transfer holds a file open`,
  };
}

/** Tests the sandbox by running a command in it, as a worker does when it starts. */
async function checkSandbox(): Promise<CheckResult> {
  const { chooseSandbox } = await import('../../../execution/worker/sandbox/choose.ts');
  try {
    return await withActionDirectories(async (directories) => ({
      status: 'ok',
      detail: (await chooseSandbox({ kind: 'bubblewrap', mounts: [], hidden: [] }, directories)).description,
    }));
  } catch (error) {
    const detail = errorMessage(error);
    if (detail.includes('noexec')) return { status: 'warn', detail, fix: 'set TMPDIR to check on another file system' };
    const fix = findProgram('bwrap')
      ? 'enable user namespaces; in a container, use a seccomp profile that allows them'
      : 'on Linux, install bubblewrap; until then, actions run without a sandbox';
    return { status: 'warn', detail, fix };
  }
}

/** Tests control groups by running a command in one, as a worker that was started from here would. */
async function checkLimits(): Promise<CheckResult> {
  const [{ openLimiter }, { chooseSandbox }] = await Promise.all([
    import('../../../execution/worker/limits/open-limiter.ts'),
    import('../../../execution/worker/sandbox/choose.ts'),
  ]);
  return withActionDirectories(async (actionDirectories, log) => {
    const choose = (kind: 'auto' | 'none') => chooseSandbox({ kind, mounts: [], hidden: [] }, actionDirectories);
    // The temporary directory may be mounted noexec, which `checkSandbox` reports.
    const sandbox = await choose('auto').catch(() => choose('none'));
    await using limiter = await openLimiter({ slots: 1, path: tmpdir(), sandbox, actionDirectories, log });
    const detail = `actions are limited ${limiter.groups.description}`;
    if (limiter.groups.isKernelEnforced) return { status: 'ok', detail };
    const fix = 'for exact limits on Linux, run Kiln in a systemd unit with Delegate=yes, as deploy/kiln.service does';
    return { status: 'warn', detail, fix };
  });
}

/** Calls `check` with action directories in a temporary directory. */
async function withActionDirectories(
  check: (directories: ActionDirectories, log: Logger) => Promise<CheckResult>,
): Promise<CheckResult> {
  const [{ ActionDirectories }, { createLogger }] = await Promise.all([
    import('../../../execution/worker/action-directories.ts'),
    import('../../../lib/telemetry/log.ts'),
  ]);
  const directory = realpathSync(mkdtempSync(join(tmpdir(), 'kiln-doctor-')));
  const log = createLogger('silent');
  try {
    await using directories = new ActionDirectories(directory, log);
    return await check(directories, log);
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}

/** Only looks for Bazel on the PATH, because running it could make Bazelisk start a download. */
function checkBazel(): CheckResult {
  const program = findProgram('bazel') ?? findProgram('bazelisk');
  if (program) return { status: 'ok', detail: program };
  return {
    status: 'warn',
    detail: 'neither bazel nor bazelisk is on the PATH',
    fix: 'install Bazelisk to run builds on this host; a server or a worker does not need it',
  };
}
