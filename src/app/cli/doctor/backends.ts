import { Code, errorMessage, hasCode } from '../../../lib/errors.ts';
import type { BackendReport } from '../../../lib/health/backend-check.ts';
import { BACKEND_CHECK_TIMEOUT } from '../../../lib/health/backend-checker.ts';
import { Backends } from '../../../protocol/proto/backends.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import type { ConfigFile } from '../../config/config-file.ts';
import type { DoctorFinding } from './finding.ts';

const SUBJECT = 'Backend';

/** Checks, from this machine, the backends that a config file names. */
export async function diagnoseConfigBackends(file: ConfigFile): Promise<DoctorFinding[]> {
  const [{ checkConfigBackends, withComponents }, { createLogger }] = await Promise.all([
    import('../../server/maintenance.ts'),
    import('../../../lib/telemetry/log.ts'),
  ]);
  const reports = await withComponents(file, { log: createLogger('silent') }, (registry) =>
    checkConfigBackends(registry, file),
  );
  if (reports.length === 0) return [{ subject: SUBJECT, status: 'ok', detail: `${file.path} names none to check` }];
  return reports.flatMap(toFindings);
}

/** Has a Kiln server check its backends. */
export async function diagnoseServerBackends({ channel, headers }: RemoteInstance): Promise<DoctorFinding[]> {
  try {
    // The server may have to finish one check before it begins this one.
    const options = { headers, timeoutMs: 3 * BACKEND_CHECK_TIMEOUT };
    return (await channel.unary(Backends.method.checkBackends, {}, options)).backends.flatMap(toFindings);
  } catch (error) {
    const reason = hasCode(error, Code.UNIMPLEMENTED) ? 'it is of an older release' : errorMessage(error);
    const detail = `the server did not check its backends: ${reason}`;
    return [{ subject: SUBJECT, status: 'warn', detail, fix: "run `kiln doctor CONFIG` on the server's machine" }];
  }
}

function toFindings({ name, users, failure, warnings }: Omit<BackendReport, 'kind'>): DoctorFinding[] {
  const backend = `${name} (used by ${users.join(', ')})`;
  const faults = failure ? [failure] : warnings;
  if (faults.length === 0) return [{ subject: SUBJECT, status: 'ok', detail: backend }];
  const status = failure ? 'FAIL' : 'warn';
  return faults.map(({ detail, fix }) => ({
    subject: SUBJECT,
    status,
    detail: `${backend}: ${detail}`,
    fix: fix || undefined,
  }));
}
