import { Code, errorMessage, hasCode } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import { Access } from '../../../protocol/proto/access.ts';
import { openRemote } from '../client/connection.ts';
import { type ClientFlags, resolveCredentials } from '../connection-options.ts';
import { diagnoseServerBackends } from './backends.ts';
import { diagnoseConnectionCertificates } from './certificates.ts';
import { type CheckResult, type DoctorFinding, runDoctorCheck } from './finding.ts';

/** Checks that the server is reachable with the given credentials, and reports what they allow. */
export async function diagnoseServer(flags: ClientFlags): Promise<DoctorFinding[]> {
  const findings = await diagnoseCalls(flags);
  return [...findings, ...(await diagnoseConnectionCertificates(flags.remote, resolveCredentials(flags)))];
}

async function diagnoseCalls(flags: ClientFlags): Promise<DoctorFinding[]> {
  using remote = openRemote(flags, { retries: 0, timeoutMs: 10 * SECOND });
  const server = await runDoctorCheck('Server', () =>
    remote.capabilities().then(({ cacheCapabilities: cache, executionCapabilities: execution }): CheckResult => {
      if (!cache) return { status: 'warn', detail: `${flags.remote} offers no cache` };
      const accepts = cache.actionCacheUpdateCapabilities?.updateEnabled ? 'accepts' : 'does not accept';
      const offers = execution?.execEnabled ? 'offers' : 'does not offer';
      return {
        status: 'ok',
        detail: `${flags.remote} ${accepts} action cache writes from this caller, and ${offers} remote execution`,
      };
    }, diagnoseError),
  );
  // Only Kiln implements WhoAmI, so a failure of this call is not reported. It is tried even if GetCapabilities failed,
  // since that fails while a remote backend does.
  const caller = await remote.call(Access.method.whoAmI, {}).catch(() => undefined);
  if (!caller) return [server];
  const scope = caller.scope && `, in the cache scope ${caller.scope}`;
  return [
    server,
    { subject: 'Caller', status: 'ok', detail: `${caller.name}, with the role ${caller.role}${scope}` },
    ...(await diagnoseServerBackends(remote)),
  ];
}

/** Turns a failed call into a result with advice on how to fix the likely cause. */
function diagnoseError(error: unknown): CheckResult {
  const detail = errorMessage(error);
  const failure = (fix: string): CheckResult => ({ status: 'FAIL', detail, fix });
  if (hasCode(error, Code.UNAUTHENTICATED)) return failure('set KILN_API_KEY, or pass --auth-token');
  if (hasCode(error, Code.PERMISSION_DENIED)) return failure("ask the server's admin for access");
  if (hasCode(error, Code.INVALID_ARGUMENT)) return failure('check --instance-name');
  if (/ECONNREFUSED|resolution failed/.test(detail))
    return failure('check the address, and that the server is running');
  if (/certificate/i.test(detail)) return failure('check --server-cert, and --client-cert if the server requires one');
  return failure('use grpcs:// if the server has TLS and grpc:// if it does not, and check --client-cert');
}
