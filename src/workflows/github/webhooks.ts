import { createHmac, hash } from 'node:crypto';
import { unauthenticated } from '../../auth/identity.ts';
import { isSameSecret } from '../../core/bytes.ts';
import { Code, invalidArgument, KilnError } from '../../core/errors.ts';
import { attempt } from '../../core/outcomes.ts';
import { MiB, SECOND } from '../../core/units.ts';
import type { Exchange, Route } from '../../http/route.ts';
import type { WorkflowsGround } from '../ground.ts';
import { noteEvents } from '../inbox.ts';
import type { Repo } from '../repos.ts';

export const WEBHOOK_PATH = '/webhooks/github';

/** GitHub sends nothing larger, and waits ten seconds for an answer. */
const MAX_BODY_SIZE = 25 * MiB;
const LONGEST_UPLOAD = 15 * SECOND;
const MAX_BUFFERED = 4 * MAX_BODY_SIZE;
const MAX_SECRETS_TRIED = 20;

/** Its signature is a delivery's only credential, so the gate lets anyone this far, and the route keeps its own bounds. */
export function webhookRoute(ground: WorkflowsGround): Route {
  let buffered = 0;
  return {
    method: 'POST',
    path: WEBHOOK_PATH,
    ruleOf: () => 'probe',
    async handle(exchange) {
      const signature = exchange.header('x-hub-signature-256');
      if (!signature)
        throw unauthenticated(
          'there is no X-Hub-Signature-256; give the webhook the secret that `kiln repo add` prints',
        );
      let held = 0;
      const reserve = (bytes: number): void => {
        if (buffered + bytes > MAX_BUFFERED)
          throw new KilnError(Code.RESOURCE_EXHAUSTED, 'too many deliveries are on their way');
        [buffered, held] = [buffered + bytes, held + bytes];
      };
      try {
        const callOff = ground.clock.after(LONGEST_UPLOAD, () => exchange.cutOff());
        const body = await exchange.wholeBody(MAX_BODY_SIZE, reserve).finally(callOff);
        const [status, answer] = await receive(ground, exchange, body, signature);
        exchange.sendText(status, `${answer}\n`);
      } finally {
        buffered -= held;
      }
    },
  };
}

async function receive(
  ground: WorkflowsGround,
  exchange: Exchange,
  body: Buffer,
  signature: string,
): Promise<[number, string]> {
  const event = exchange.header('x-github-event') ?? '';
  const payload = payloadIn(body, exchange.header('content-type'));
  const slug = payload?.repository?.full_name;
  const repo = await signerOf(ground, typeof slug === 'string' ? slug : undefined, body, signature);
  const { readDelivery } = await import('./payloads.ts');
  const { trigger, defaultBranch } = readDelivery(slug ? event : '', payload) ?? {};
  if (!trigger) return [200, 'The signature is right, and this event calls for no run.'];
  if (repo.pollMs > 0) return [200, 'This repository is polled, so its webhooks start nothing.'];
  // By its contents: the signature does not cover the delivery's id, so whoever replays one could change that.
  const isNew = await ground.db.transaction(async (tx) => {
    const stored = await noteEvents(ground, tx, repo, [[hash('sha256', body), trigger]]);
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
function payloadIn(body: Buffer, type = ''): { repository?: { full_name?: unknown } } | null {
  const isForm = type.startsWith('application/x-www-form-urlencoded');
  const payload = attempt(() =>
    JSON.parse((isForm ? new URLSearchParams(String(body)).get('payload') : String(body)) ?? ''),
  );
  if (payload instanceof KilnError) throw invalidArgument('the body', 'it is not JSON');
  return payload;
}

/** An App's own events name no repository. The refusal does not tell whether a repository is registered. */
async function signerOf(
  { repos }: WorkflowsGround,
  slug: string | undefined,
  body: Buffer,
  signature: string,
): Promise<Repo> {
  const candidates = slug
    ? await repos.where('slug', slug.toLowerCase())
    : (await repos.all()).filter(({ statuses }) => statuses === 'app');
  const bySecret = new Map(
    candidates.filter(({ github }) => github).map((repo) => [repos.credentialsOf(repo).webhookSecret, repo]),
  );
  for (const [secret, repo] of [...bySecret].slice(0, MAX_SECRETS_TRIED))
    if (isSameSecret(signature, `sha256=${createHmac('sha256', secret).update(body).digest('hex')}`)) return repo;
  throw unauthenticated("the signature is not that of a registered repository's webhook secret");
}
