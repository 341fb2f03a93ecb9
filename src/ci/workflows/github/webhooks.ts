import { createHmac, hash } from 'node:crypto';
import { mapSequentially } from '../../../lib/async/batches.ts';
import { isSameSecret } from '../../../lib/bytes.ts';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { MiB, SECOND } from '../../../lib/units.ts';
import { unauthenticated } from '../../../transport/auth/identity.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';
import type { WorkflowsDeps } from '../deps.ts';
import { enqueueRepoEvents } from '../inbox.ts';
import { requestLaneCheck } from '../lane-checks.ts';
import { getForkLane, removeLane } from '../lanes.ts';
import type { Repo } from '../repos.ts';

export const WEBHOOK_PATH = '/webhooks/github';

/** GitHub sends no larger payload. */
const MAX_BODY_SIZE = 25 * MiB;
/** GitHub itself waits only ten seconds for a response. */
const UPLOAD_TIMEOUT_MS = 15 * SECOND;
const MAX_BUFFERED_BYTES = 4 * MAX_BODY_SIZE;
const MAX_SECRETS_TRIED = 10;
/** Finds `"full_name": "OWNER/NAME"` in JSON, or in JSON that is URL-encoded in a form. */
const FULL_NAME_PATTERN = /full_name(?:": ?"|%22%3A\+?%22)([\w.-]{1,100})(?:\/|%2F)([\w.-]{1,100})/g;

/**
 * Returns the route that receives GitHub's webhooks. A delivery's only credential is its signature, which cannot be
 * checked until the body is read. The route therefore has the access rule `probe`, which skips authentication and the
 * server's request limits, and it enforces its own limits on memory and time.
 */
export function createWebhookRoute(deps: WorkflowsDeps): HttpRoute {
  let totalReserved = 0;
  return {
    method: 'POST',
    path: WEBHOOK_PATH,
    getRule: () => 'probe',
    async handle(exchange) {
      const signature = exchange.header('x-hub-signature-256');
      if (!signature)
        throw unauthenticated(
          'the X-Hub-Signature-256 header is missing; give the webhook the secret that `kiln repo add` prints',
        );
      let reserved = 0;
      const reserve = (bytes: number): void => {
        // Most deliveries are small. They get twice the budget, so that large ones cannot crowd them out.
        if (totalReserved + bytes > MAX_BUFFERED_BYTES * (reserved + bytes > MiB ? 1 : 2))
          throw new KilnError(
            Code.RESOURCE_EXHAUSTED,
            'the webhook deliveries in progress exceed a fixed memory limit; redeliver this one later',
          );
        totalReserved += bytes;
        reserved += bytes;
      };
      try {
        const cancelTimer = deps.clock.after(UPLOAD_TIMEOUT_MS, () => exchange.destroyConnection());
        const body = await exchange.readBody(MAX_BODY_SIZE, reserve).finally(cancelTimer);
        const [status, message] = await handleDelivery(deps, exchange, body, signature);
        exchange.sendText(status, `${message}\n`);
      } finally {
        totalReserved -= reserved;
      }
    },
  };
}

/** Authenticates a delivery and stores its event. Returns the HTTP status and the text of the response. */
async function handleDelivery(
  deps: WorkflowsDeps,
  exchange: HttpExchange,
  body: Buffer,
  signature: string,
): Promise<[number, string]> {
  const event = exchange.header('x-github-event') ?? '';
  const signers = await findSigningRepos(deps, body, signature);
  const payload = parseBody(body, exchange.header('content-type'));
  // A GitHub repository's slug is its `owner/name` in lower case.
  const slug = String(payload?.repository?.full_name).toLowerCase();
  const repo = signers.find((signer) => signer.slug === slug);
  // The payload schemas are imported on demand, so that a server does not load them at startup.
  const { parseWebhookDelivery } = await import('./payloads.ts');
  // If the payload's own repository did not sign it, the event type '' makes the parser ignore it.
  const { trigger, defaultBranch, deletesRef, closedPull } = parseWebhookDelivery(repo ? event : '', payload) ?? {};
  // A delivery may come late, after the branch has been pushed again, so the remote decides what is deleted.
  if (repo && deletesRef) await deps.db.transaction((tx) => requestLaneCheck(deps, tx, repo.id));
  if (repo && closedPull) await deps.db.transaction((tx) => removeLane(tx, repo.id, getForkLane(closedPull)));
  if (!repo || !trigger) return [200, 'The signature is valid. This event starts no run.'];
  if (repo.pollMs > 0) return [200, 'This repository is polled, so its webhooks are ignored.'];
  // Deduplicate by the body's hash. The signature does not cover the delivery id, so a replay could change that.
  const isNew = await deps.db.transaction(async (tx) => {
    const stored = await enqueueRepoEvents(deps, tx, repo, [[hash('sha256', body), trigger]]);
    if (stored > 0 && defaultBranch !== repo.default_branch)
      await tx.query
        .updateTable('kiln_repos')
        .set({ default_branch: defaultBranch })
        .where('id', '=', repo.id)
        .execute();
    return stored > 0;
  });
  return isNew ? [202, 'Stored.'] : [200, 'This was delivered before.'];
}

/** Parses the body, which is JSON or a form with JSON in its `payload` field, depending on the webhook's settings. */
function parseBody(body: Buffer, type = ''): { repository?: { full_name?: unknown } } | null {
  const isForm = type.startsWith('application/x-www-form-urlencoded');
  const payload = tryOrError(() =>
    JSON.parse((isForm ? new URLSearchParams(String(body)).get('payload') : String(body)) ?? ''),
  );
  if (payload instanceof KilnError) throw invalidArgument('the body', 'not valid JSON');
  return payload;
}

/**
 * Returns the repositories that the body names and whose secret signed it. The names are found with a regular
 * expression, because parsing an unauthenticated body could take seconds. If the body names none, as in a GitHub App's
 * own events, the repositories that use an App are tried. The error does not reveal whether a repository is registered.
 */
async function findSigningRepos({ repos }: WorkflowsDeps, body: Buffer, signature: string): Promise<Repo[]> {
  const slugs = new Set<string>();
  for (const [, owner, name] of body.toString('latin1').matchAll(FULL_NAME_PATTERN))
    if (slugs.add(`${owner}/${name}`.toLowerCase()).size === MAX_SECRETS_TRIED) break;
  const named = (await mapSequentially([...slugs], (slug) => repos.findBy('slug', slug))).flat();
  // `statuses` is the kind of credential with which a repository posts commit statuses.
  const candidates = slugs.size > 0 ? named : (await repos.listAll()).filter(({ statuses }) => statuses === 'app');
  const signers = candidates.slice(0, MAX_SECRETS_TRIED).filter((repo) => {
    const expected = createHmac('sha256', repos.decryptCredentials(repo).webhookSecret).update(body).digest('hex');
    return isSameSecret(signature, `sha256=${expected}`);
  });
  if (signers.length > 0) return signers;
  throw unauthenticated("the signature does not match any registered repository's webhook secret");
}
