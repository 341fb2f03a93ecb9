import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { findContainerLacks } from '../../../ci/runner/container/requirements.ts';
import { findLacks, type HostLack } from '../../../ci/runner/host-lacks.ts';
import { findKvmProblem } from '../../../ci/runner/vm/processor.ts';
import { type CheckResult, type DoctorFinding, runDoctorCheck } from './finding.ts';

/** Checks what a runner on this host would lack for each kind of workspace, and for images. */
export async function diagnoseWorkspaces(vmKernel: string | undefined): Promise<DoctorFinding[]> {
  return [
    await runDoctorCheck('Recycled workspaces', () =>
      report(findLacks({ programs: { bash: 'bash', git: 'git' } }), {
        ok: 'bash and git are installed',
        lacking: 'a runner cannot run steps',
      }),
    ),
    await runDoctorCheck('Snapshots', async () =>
      report(await findContainerLacks(join(tmpdir(), 'kiln-doctor')), {
        ok: 'the requirements of containers are met; a runner tests snapshots when it starts',
        lacking: 'a runner cannot take snapshots of containers',
      }),
    ),
    await runDoctorCheck('Virtual machines', () => checkVirtualMachines(vmKernel)),
    await runDoctorCheck('Images', () =>
      report(findLacks({ programs: { skopeo: 'skopeo', umoci: 'umoci' } }), {
        ok: 'skopeo and umoci are installed',
        lacking: 'runs and actions cannot use container images',
      }),
    ),
  ];
}

async function checkVirtualMachines(kernel: string | undefined): Promise<CheckResult> {
  // This module needs zstd, whose failure to load must not stop the other checks.
  const lacks = (await import('../../../ci/runner/vm/requirements.ts')).findVmLacks(kernel);
  const problem = process.platform === 'linux' ? findKvmProblem() : undefined;
  const fix = 'for KVM, use a host with hardware virtualization, and a user in the group kvm';
  return report([...lacks, ...(problem ? [{ problem, fix }] : [])], {
    ok: 'the requirements are met, with KVM',
    lacking: lacks.length > 0 ? 'a runner cannot use them' : 'a runner would use slow software emulation',
  });
}

/** A lack is only a warning, because a host need not provide every kind of workspace. */
function report(lacks: readonly HostLack[], { ok, lacking }: { ok: string; lacking: string }): CheckResult {
  if (lacks.length === 0) return { status: 'ok', detail: ok };
  return {
    status: 'warn',
    detail: `${lacking}: ${lacks.map(({ problem }) => problem).join('; ')}`,
    fix: lacks.map(({ fix }) => fix).join('; '),
  };
}
