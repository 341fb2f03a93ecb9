import { randomUUID } from 'node:crypto';
import { MIN_SECRET_LENGTH } from '../../lib/crypto/secret-finder.ts';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { formatSize, KiB } from '../../lib/units.ts';
import { checkEnvVariables } from '../runs/specs.ts';
import type { WorkflowsDeps } from './deps.ts';
import type { Repo } from './repos.ts';
import type { SecretRow, WorkflowsTx } from './tables.ts';

type SecretsDeps = Pick<WorkflowsDeps, 'db' | 'repos' | 'clock'>;
export type SecretMetadata = Pick<SecretRow, 'name' | 'set_at'>;

/** A secret may not take the name of one of these variables, which Kiln sets in CI runs. */
const RESERVED_NAMES = [
  /^(CI|HOME|PATH|BUILD_USER|REPO_USER|GIT_(COMMIT|TAG|PR_NUMBER|(BASE_|REPO_DEFAULT_)?BRANCH))$/,
  /^BUILDBUDDY_(API_KEY|INVOCATION_ID|ARTIFACTS_DIRECTORY|CI_RUNNER_(ROOT_DIR|ABSPATH))$/,
];
const MAX_SECRETS = 100;
const MAX_SECRET_SIZE = 64 * KiB;
/** A repository's secrets must fit in the environment of one process. Their slightly larger ciphertexts are counted. */
const MAX_TOTAL_SIZE = 512 * KiB;

/** Adds or replaces a secret. The repository's CI runs, except those of forks, get it as an environment variable. */
export async function setRepoSecret(
  { db, repos, clock }: SecretsDeps,
  repo: Repo,
  name: string,
  value: string,
): Promise<SecretMetadata> {
  checkEnvVariables({ [name]: '' }, 'name');
  if (RESERVED_NAMES.some((reserved) => reserved.test(name)))
    throw invalidArgument('name', `${name} is reserved, because Kiln sets it in runs`);
  if (value.includes('\0') || Buffer.byteLength(value) > MAX_SECRET_SIZE)
    throw invalidArgument(
      'value',
      `expected text with no NUL, within the fixed limit of ${formatSize(MAX_SECRET_SIZE)}`,
    );
  if (Buffer.byteLength(value.trim()) < MIN_SECRET_LENGTH)
    throw invalidArgument(
      'value',
      `a value under ${MIN_SECRET_LENGTH} bytes cannot be masked in logs; set it under env in the workflow file instead`,
    );
  // This call is made only because it throws if the server's encryption key is not the one that encrypted the
  // repository's credentials. A secret stored under a second key would leave no key that can decrypt them all.
  repos.decryptCredentials(repo);
  const row = {
    repo: repo.id,
    name,
    sealed: await repos.keyring.encrypt(getKeyPurpose(repo, name), value),
    set_at: clock.now(),
  };
  await db.transaction(async (tx) => {
    // Deleting the old value also takes the lock that keeps the totals below from changing.
    await deleteSecret(tx, repo, name);
    const others = await tx.query
      .selectFrom('kiln_repo_secrets')
      .select('sealed')
      .where('repo', '=', repo.id)
      .execute();
    if (
      others.length >= MAX_SECRETS ||
      [row, ...others].reduce((sum, { sealed }) => sum + sealed.length, 0) > MAX_TOTAL_SIZE
    )
      throw new KilnError(
        Code.RESOURCE_EXHAUSTED,
        `a repository has a fixed limit of ${MAX_SECRETS} secrets and ${formatSize(MAX_TOTAL_SIZE)}; remove some first`,
      );
    await tx.query.insertInto('kiln_repo_secrets').values(row).execute();
  });
  return { name, set_at: row.set_at };
}

export async function removeRepoSecret({ db }: SecretsDeps, repo: Repo, name: string): Promise<SecretMetadata> {
  // PostgreSQL rejects text that contains a NUL.
  const removed = await db.transaction((tx) => deleteSecret(tx, repo, name.replaceAll('\0', '')));
  if (removed) return removed;
  throw new KilnError(Code.NOT_FOUND, `${repo.name} has no secret ${quote(name)}`);
}

export function listRepoSecrets({ db }: SecretsDeps, { id }: Repo): Promise<SecretMetadata[]> {
  return db.query
    .selectFrom('kiln_repo_secrets')
    .select(['name', 'set_at'])
    .where('repo', '=', id)
    .orderBy('name')
    .execute();
}

export async function decryptRepoSecrets(
  { db, repos }: Pick<SecretsDeps, 'db' | 'repos'>,
  repo: Repo,
): Promise<Record<string, string>> {
  const rows = await db.query.selectFrom('kiln_repo_secrets').selectAll().where('repo', '=', repo.id).execute();
  return Object.fromEntries(
    rows.map(({ name, sealed }) => [name, repos.keyring.decrypt(getKeyPurpose(repo, name), sealed)]),
  );
}

/**
 * Deletes a secret and changes the repository's epoch, which is part of the key under which runs find container
 * snapshots. The existing snapshots are then not resumed. They may contain the old value, which later runs would not
 * know to mask.
 */
async function deleteSecret(tx: WorkflowsTx, { id }: Repo, name: string): Promise<SecretMetadata | undefined> {
  await tx.lockName(`repo ${id}`);
  const secret = tx.query.deleteFrom('kiln_repo_secrets').where('repo', '=', id).where('name', '=', name);
  const removed = await secret.returning(['name', 'set_at']).executeTakeFirst();
  if (removed) await tx.query.updateTable('kiln_repos').set({ epoch: randomUUID() }).where('id', '=', id).execute();
  return removed;
}

/** Returns the label from which the keyring derives a secret's own encryption key. */
function getKeyPurpose({ id }: Repo, name: string): string {
  return `secret ${id} ${name}`;
}
