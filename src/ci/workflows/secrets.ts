import { randomUUID } from 'node:crypto';
import { SHORTEST_SECRET } from '../../lib/crypto/masking.ts';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { formatSize, KiB } from '../../lib/units.ts';
import { checkVariables } from '../runs/specs.ts';
import type { WorkflowsGround } from './ground.ts';
import type { Repo } from './repos.ts';
import type { SecretRow, Tx } from './tables.ts';

type Vault = Pick<WorkflowsGround, 'db' | 'repos' | 'clock'>;
export type SecretNote = Pick<SecretRow, 'name' | 'set_at'>;

const TAKEN_NAMES =
  /^(CI|HOME|PATH|BUILD_USER|REPO_USER|BUILDBUDDY_API_KEY|GIT_(COMMIT|TAG|PR_NUMBER|(BASE_|REPO_DEFAULT_)?BRANCH))$/;
const MAX_SECRETS = 100;
const MAX_SIZE = 64 * KiB;
/** They must all fit the environment of one process. */
const MAX_TOTAL = 512 * KiB;

export async function setSecret(
  { db, repos, clock }: Vault,
  repo: Repo,
  name: string,
  value: string,
): Promise<SecretNote> {
  checkVariables({ [name]: '' }, 'name');
  if (TAKEN_NAMES.test(name)) throw invalidArgument('name', `every run sets ${name} itself`);
  if (value.includes('\0') || Buffer.byteLength(value) > MAX_SIZE)
    throw invalidArgument('value', `expected at most ${formatSize(MAX_SIZE)} of text with no NUL`);
  if (Buffer.byteLength(value.trim()) < SHORTEST_SECRET)
    throw invalidArgument(
      'value',
      `fewer than ${SHORTEST_SECRET} characters cannot be hidden in a log; set it in the action's env`,
    );
  // With another key than the repository was added with, this throws.
  repos.credentialsOf(repo);
  const row = {
    repo: repo.id,
    name,
    sealed: await repos.keyring.seal(purposeOf(repo, name), value),
    set_at: clock.now(),
  };
  await db.transaction(async (tx) => {
    await forget(tx, repo, name);
    const others = await tx.query
      .selectFrom('kiln_repo_secrets')
      .select('sealed')
      .where('repo', '=', repo.id)
      .execute();
    if (
      others.length >= MAX_SECRETS ||
      [row, ...others].reduce((sum, { sealed }) => sum + sealed.length, 0) > MAX_TOTAL
    )
      throw new KilnError(
        Code.RESOURCE_EXHAUSTED,
        `a repository has at most ${MAX_SECRETS} secrets, of ${formatSize(MAX_TOTAL)} together`,
      );
    await tx.query.insertInto('kiln_repo_secrets').values(row).execute();
  });
  return { name, set_at: row.set_at };
}

export async function removeSecret({ db }: Vault, repo: Repo, name: string): Promise<SecretNote> {
  const removed = await db.transaction((tx) => forget(tx, repo, name.replaceAll('\0', '')));
  if (removed) return removed;
  throw new KilnError(Code.NOT_FOUND, `${repo.name} has no secret ${quote(name)}`);
}

export function listSecrets({ db }: Vault, { id }: Repo): Promise<SecretNote[]> {
  return db.query
    .selectFrom('kiln_repo_secrets')
    .select(['name', 'set_at'])
    .where('repo', '=', id)
    .orderBy('name')
    .execute();
}

export async function readSecrets(
  { db, repos }: Pick<Vault, 'db' | 'repos'>,
  repo: Repo,
): Promise<Record<string, string>> {
  const rows = await db.query.selectFrom('kiln_repo_secrets').selectAll().where('repo', '=', repo.id).execute();
  return Object.fromEntries(rows.map(({ name, sealed }) => [name, repos.keyring.open(purposeOf(repo, name), sealed)]));
}

/** The old value may be in a snapshot, where no later run would know to mask it. */
async function forget(tx: Tx, { id }: Repo, name: string): Promise<SecretNote | undefined> {
  await tx.lockName(`repo ${id}`);
  const secret = tx.query.deleteFrom('kiln_repo_secrets').where('repo', '=', id).where('name', '=', name);
  const removed = await secret.returning(['name', 'set_at']).executeTakeFirst();
  if (removed) await tx.query.updateTable('kiln_repos').set({ epoch: randomUUID() }).where('id', '=', id).execute();
  return removed;
}

function purposeOf({ id }: Repo, name: string): string {
  return `secret ${id} ${name}`;
}
