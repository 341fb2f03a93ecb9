import { Auditor, type AuditWorkers } from '../../../builds/audit/auditor.ts';
import { runAuditJob } from '../../../execution/scheduler/audit-runner.ts';
import { errorMessage } from '../../../lib/errors.ts';
import type { WebDeps } from '../../web/deps.ts';

/** Starts the determinism audit, which joins the builds' history to the schedulers. Dispose of the result to stop it. */
export async function startAudit({ builds, schedulers, getInstance, auditPercent }: WebDeps): Promise<AsyncDisposable> {
  // A server that was killed may have left its audit running. If this cancels another replica's, that one is postponed.
  await Promise.all(schedulers.map(({ store }) => store.cancelAuditJobs())).catch((error) =>
    builds.deps.telemetry.log.warn(`cannot cancel the audits of an earlier server: ${errorMessage(error)}`),
  );
  const workers: AuditWorkers = {
    isIdle: async () => (await Promise.all(schedulers.map(({ store }) => store.isPoolIdle()))).includes(true),
    getInstance(name) {
      const { blobs, actionCache, scheduler } = getInstance(name);
      if (!blobs || !actionCache || !scheduler) return undefined;
      return { blobs, actionCache, rerun: (request, signal) => runAuditJob(scheduler, request, signal) };
    },
  };
  return new Auditor(builds.deps, workers, auditPercent);
}
