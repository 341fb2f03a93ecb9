import { hash, randomBytes } from 'node:crypto';
import type { RunRow } from '../../builds/tables.ts';
import { Masker } from '../../lib/crypto/masking.ts';
import { SECOND } from '../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import type { VerifiedCredential } from '../../transport/auth/credential-cache.ts';
import { RUN_CREDENTIAL_PREFIX, unauthenticated } from '../../transport/auth/identity.ts';
import { findRunJob } from './completion.ts';
import { findRun, type RunsDeps } from './deps.ts';

/** How long one may outlive its attempt. */
const VERIFICATION_TTL_MS = 2 * SECOND;

/** Only the hash is stored. */
export function createRunCredential({ build }: RunRow): { secret: string; hashed: string } {
  const secret = `${RUN_CREDENTIAL_PREFIX}${build}_${randomBytes(24).toString('hex')}`;
  return { secret, hashed: hash('sha256', secret) };
}

/** The run whose latest attempt was given `secret`, over or not. */
export async function findRunByCredential(deps: RunsDeps, secret: string): Promise<RunRow | undefined> {
  const run = await findRun(deps, secret.slice(RUN_CREDENTIAL_PREFIX.length).split('_')[0] ?? '');
  return run?.credential === hash('sha256', secret) ? run : undefined;
}

/** A run acts as whoever started it, in one instance, and at most in the role `write`. */
export async function verifyRunCredential(deps: RunsDeps, secret: string): Promise<VerifiedCredential> {
  const run = await findRunByCredential(deps, secret);
  if (!run) throw unauthenticated('this server has no run with that credential');
  const job = await findRunJob(deps, run);
  if (job?.stage !== Stage.EXECUTING || job.attempts !== run.attempt)
    throw unauthenticated('the run that had this credential is over');
  const secrets = await deps.secretsProvider.getIssuedValues(run);
  const identity = { ...JSON.parse(run.identity), masker: secrets.length > 0 ? new Masker(secrets) : undefined };
  return { identity, validUntil: deps.builds.deps.clock.now() + VERIFICATION_TTL_MS };
}
