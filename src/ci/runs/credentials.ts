import { hash, randomBytes } from 'node:crypto';
import type { RunRow } from '../../builds/tables.ts';
import { Masker } from '../../lib/crypto/masking.ts';
import { SECOND } from '../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import { RUN_PREFIX, unauthenticated } from '../../transport/auth/identity.ts';
import type { Verified } from '../../transport/auth/verdicts.ts';
import { jobOf } from './endings.ts';
import { findRun, type RunsGround } from './ground.ts';

/** How long one may outlive its attempt. */
const TRUSTED_FOR = 2 * SECOND;

/** Only the hash is stored. */
export function newCredential({ build }: RunRow): { secret: string; hashed: string } {
  const secret = `${RUN_PREFIX}${build}_${randomBytes(24).toString('hex')}`;
  return { secret, hashed: hash('sha256', secret) };
}

/** The run whose latest attempt was given `secret`, over or not. */
export async function runWith(ground: RunsGround, secret: string): Promise<RunRow | undefined> {
  const run = await findRun(ground, secret.slice(RUN_PREFIX.length).split('_')[0] ?? '');
  return run?.credential === hash('sha256', secret) ? run : undefined;
}

/** A run acts as whoever started it, in one instance, and at most in the role `write`. */
export async function verifyRun(ground: RunsGround, secret: string): Promise<Verified> {
  const run = await runWith(ground, secret);
  if (!run) throw unauthenticated('this server has no run with that credential');
  const job = await jobOf(ground, run);
  if (job?.stage !== Stage.EXECUTING || job.attempts !== run.attempt)
    throw unauthenticated('the run that had this credential is over');
  const secrets = await ground.provisions.secretsOf(run);
  const identity = { ...JSON.parse(run.identity), masker: secrets.length > 0 ? new Masker(secrets) : undefined };
  return { identity, until: ground.builds.archive.clock.now() + TRUSTED_FOR };
}
