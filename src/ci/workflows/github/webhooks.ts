import { createHmac, hash } from 'node:crypto';
import { mapSequentially } from '../../../lib/async/batches.ts';
import { isSameSecret } from '../../../lib/bytes.ts';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { MiB, SECOND } from '../../../lib/units.ts';
import { unauthenticated } from '../../../transport/auth/identity.ts';
import type { HttpExchange, HttpRoute } from '../../../transport/http/route.ts';
import type { WorkflowsDeps } from '../deps.ts';
import { enqueueRepoEvents } from '../inbox.ts';
import type { Repo } from '../repos.ts';

export const WEBHOOK_PATH = '/webhooks/github';

/** GitHub sends nothing larger, and waits ten seconds for an answer. */
const MAX_BODY_SIZE = 25 * MiB;
const UPLOAD_TIMEOUT_MS = 15 * SECOND;
const MAX_BUFFERED_BYTES = 4 * MAX_BODY_SIZE;
const MAX_SECRETS_TRIED = 10;
/** In JSON, or in JSON within a form. */
const FULL_NAME_PATTERN = /full_name(?:": ?"|%22%3A\+?%22)([\w.-]{1,100})(?:\/|%2F)([\w.-]{1,100})/g;

/** Its signature is a delivery's only credential, so the gate lets anyone this far, and the route keeps its own bounds. */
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
          'there is no X-Hub-Signature-256; give the webhook the secret that `kiln repo add` prints',
        );
      let reserved = 0;
      const reserve = (bytes: number): void => {
        // Most deliveries are small, and large ones must not crowd them out.
        if (totalReserved + bytes > MAX_BUFFERED_BYTES * (reserved + bytes > MiB ? 1 : 2))
          throw new KilnError(Code.RESOURCE_EXHAUSTED, 'too many deliveries are on their way');
        [totalReserved, reserved] = [totalReserved + bytes, reserved + bytes];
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

async function handleDelivery(
  deps: WorkflowsDeps,
  exchange: HttpExchange,
  body: Buffer,
  signature: string,
): Promise<[number, string]> {
  const event = exchange.header('x-github-event') ?? '';
  const signers = await findSigningRepos(deps, body, signature);
  const payload = parseBody(body, exchange.header('content-type'));
  const slug = String(payload?.repository?.full_name).toLowerCase();
  const repo = signers.find((signer) => signer.slug === slug);
  const { parseWebhookDelivery } = await import('./payloads.ts');
  const { trigger, defaultBranch } = parseWebhookDelivery(repo ? event : '', payload) ?? {};
  if (!repo || !trigger) return [200, 'The signature is right, and this event calls for no run.'];
  if (repo.pollMs > 0) return [200, 'This repository is polled, so its webhooks start nothing.'];
  // By its contents: the signature does not cover the delivery's id, so whoever replays one could change that.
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

/** A webhook may be set to send JSON, or a form that holds it. */
function parseBody(body: Buffer, type = ''): { repository?: { full_name?: unknown } } | null {
  const isForm = type.startsWith('application/x-www-form-urlencoded');
  const payload = tryOrError(() =>
    JSON.parse((isForm ? new URLSearchParams(String(body)).get('payload') : String(body)) ?? ''),
  );
  if (payload instanceof KilnError) throw invalidArgument('the body', 'it is not JSON');
  return payload;
}

/**
 * The repositories that the body names, and whose secret signed it. It is not parsed until then, since that could take
 * seconds. An App's own events name none. The refusal does not tell whether a repository is registered.
 */
async function findSigningRepos({ repos }: WorkflowsDeps, body: Buffer, signature: string): Promise<Repo[]> {
  const slugs = new Set<string>();
  for (const [, owner, name] of body.toString('latin1').matchAll(FULL_NAME_PATTERN))
    if (slugs.add(`${owner}/${name}`.toLowerCase()).size === MAX_SECRETS_TRIED) break;
  const named = (await mapSequentially([...slugs], (slug) => repos.findBy('slug', slug))).flat();
  const candidates = slugs.size > 0 ? named : (await repos.listAll()).filter(({ statuses }) => statuses === 'app');
  const signers = candidates.slice(0, MAX_SECRETS_TRIED).filter((repo) => {
    const expected = createHmac('sha256', repos.decryptCredentials(repo).webhookSecret).update(body).digest('hex');
    return isSameSecret(signature, `sha256=${expected}`);
  });
  if (signers.length > 0) return signers;
  throw unauthenticated("the signature is not that of a registered repository's webhook secret");
}
