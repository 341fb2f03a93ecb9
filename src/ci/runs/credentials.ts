import { hash, randomBytes } from 'node:crypto';
import type { RunRow } from '../../builds/tables.ts';
import { Masker } from '../../lib/crypto/masking.ts';
import { SECOND } from '../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import type { VerifiedCredential } from '../../transport/auth/credential-cache.ts';
import { RUN_CREDENTIAL_PREFIX, unauthenticated } from '../../transport/auth/identity.ts';
import { findRunOperation } from './completion.ts';
import { findRun, type RunsDeps } from './deps.ts';
import { decodeRunIdentity } from './run-identity.ts';

/** How long a successful verification is cached, and so how long a credential can outlive its attempt. */
const VERIFICATION_TTL_MS = 2 * SECOND;

/** Creates the credential for one attempt at a CI run. It contains the run's id. Only `hashed` is stored. */
export function createRunCredential({ build }: RunRow): { secret: string; hashed: string } {
  const secret = `${RUN_CREDENTIAL_PREFIX}${build}_${randomBytes(24).toString('hex')}`;
  return { secret, hashed: hash('sha256', secret) };
}

/** Finds the run whose latest attempt was issued `secret`, even if that run has ended. */
export async function findRunByCredential(deps: RunsDeps, secret: string): Promise<RunRow | undefined> {
  const [runId = ''] = secret.slice(RUN_CREDENTIAL_PREFIX.length).split('_');
  const run = await findRun(deps, runId);
  return run?.credential === hash('sha256', secret) ? run : undefined;
}

/**
 * Authenticates a call from inside a run. The run acts as whoever started it, limited to one instance and to at most
 * the role `write`, and keeps their cache scope. Throws UNAUTHENTICATED unless the attempt that was issued `secret` is still executing.
 */
export async function verifyRunCredential(deps: RunsDeps, secret: string): Promise<VerifiedCredential> {
  const run = await findRunByCredential(deps, secret);
  if (!run) throw unauthenticated('this server has no run with that credential');
  const operation = await findRunOperation(deps, run);
  if (operation?.stage !== Stage.EXECUTING || operation.attempts !== run.attempt)
    throw unauthenticated('this credential has expired, because its run is over');
  // The masker hides the run's secrets in what the run publishes.
  const secrets = await deps.secretsProvider.getIssuedValues(run);
  const identity = { ...decodeRunIdentity(run), masker: secrets.length > 0 ? new Masker(secrets) : undefined };
  return { identity, validUntil: deps.builds.deps.clock.now() + VERIFICATION_TTL_MS };
}
