import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { auditedServer } from '../../support/audit.ts';
import { TestBot } from '../../support/bot.ts';
import { expectText, useBrowser } from '../../support/browser.ts';
import { EventStream, started } from '../../support/build-events.ts';
import { request } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

/** Starts an action, or joins an identical one, as the holder of a role's key. */
async function start(server, role, targetId, { build = `${role}-build`, salt = targetId } = {}) {
  const client = server.as(role, { requestMetadata: { targetId, toolInvocationId: build } });
  return client.start(await client.action({ salt: Buffer.from(salt) }));
}

const expectCancelled = async ({ done }) => expect((await done).status.code).toBe(Code.CANCELLED);

describeWith(['chromium'], 'the web UI, with keys on,', () => {
  const open = useBrowser(suiteScope());

  async function openAs(server, role, path) {
    const page = await open(server, path, { allowed: /status of 401/ });
    await page.getByLabel('API key or token').fill(server.keys[role]);
    await page.keyboard.press('Enter');
    return page;
  }
  const getRow = (page, text) => page.getByRole('row').filter({ hasText: text });
  const confirm = (page) => page.getByRole('button', { name: 'Yes, cancel' }).click();

  test("lets a developer cancel their own requests, and leaves others' running", async () => {
    const server = await guardedServer();
    const theirs = await start(server, 'write', '//:shared');
    const mine = await start(server, 'execute', '//:shared');
    await start(server, 'write', '//:theirs');
    const alone = await start(server, 'execute', '//:mine');
    await (await TestBot.join(server.as('worker'))).take();
    const page = await openAs(server, 'execute', '/cluster');

    await expectText(getRow(page, '//:shared')).toMatch(/Running.*Shared by 2 requests/s);
    expect(await getRow(page, '//:theirs').getByRole('button').count()).toBe(0);
    expect(await page.getByRole('button', { name: 'Drain' }).count()).toBe(0);
    await getRow(page, '//:shared').getByRole('button', { name: 'Cancel' }).click();
    await expectText(page.getByRole('dialog')).toContain('Only yours will be cancelled');
    await confirm(page);
    await expectCancelled(mine);
    await expectText(getRow(page, '//:shared')).not.toMatch(/Shared|Cancel/);
    expect(await server.admin.stage(theirs.name)).toBe('EXECUTING');

    await page.getByRole('link', { name: '//:mine' }).click();
    await page.getByRole('heading', { name: '//:mine' }).waitFor();
    await page.getByRole('button', { name: 'Cancel' }).click();
    await confirm(page);
    await expectCancelled(alone);
    await expectText(page.getByRole('alert')).toContain('cancelled');
  });

  test("lets an admin drain a worker, stop a shared action, and cancel a build's actions", async () => {
    const server = await guardedServer();
    const shared = [await start(server, 'write', '//:shared'), await start(server, 'execute', '//:shared')];
    const queued = await start(server, 'write', '//:queued');
    const unrelated = await start(server, 'execute', '//:unrelated');
    await (await TestBot.join(server.as('worker'), { id: 'build-7' })).take();
    const page = await openAs(server, 'admin', '/cluster');
    const workers = page.getByRole('region', { name: 'Workers' });

    await workers.getByRole('button', { name: 'Drain', exact: true }).click();
    await expectText(workers).toContain('Draining');
    await expectText(getRow(page, '//:queued')).toContain('Every worker that could run it is drained');
    await getRow(page, '//:shared').getByRole('button', { name: 'Cancel' }).click();
    await expectText(page.getByRole('dialog')).toContain('all of them will fail');
    await confirm(page);
    await Promise.all(shared.map(expectCancelled));
    await expectText(workers).toContain('Drained');
    await workers.getByRole('button', { name: 'Undrain' }).click();
    await expectText(workers).toContain('Active');

    await new EventStream(server, 'write-build', { key: server.keys.write }).send([started()]);
    await page.goto('/invocation/write-build');
    await page.getByRole('button', { name: 'Cancel actions' }).click();
    await expectText(page.getByRole('dialog')).toContain('1 queued or running action.');
    await confirm(page);
    await expectCancelled(queued);
    expect(await server.admin.stage(unrelated.name)).toBe('QUEUED');
  });

  test('shows an audit on the cluster page, and its finding with the causes and on the action', async () => {
    const { server, notes, until, execute, countRuns, outcomes } = await auditedServer(testServer);
    const run = `[ "$AGAIN" ] && until [ -e ${notes}/release ]; do sleep 0.05; done; echo "<b>stamp$AGAIN" > out`;
    await execute({ '//:stamp': { run } });
    await until(() => countRuns('stamp') === 2);
    const page = await open(server, '/cluster');
    await expectText(getRow(page, '//:stamp')).toMatch(/Running.*Audit/s);
    writeFileSync(`${notes}/release`, '');
    await until(async () => (await outcomes('differs')) === 1);

    await page.goto('/causes');
    const card = page.getByRole('region', { name: 'Determinism audit' });
    await expectText(card).toMatch(/\/\/:stamp gave another out.*<b>stamp\s.*<b>stampx.*1 cached action ran again/s);
    await card.getByRole('link', { name: 'View action' }).click();
    await expectText(page.getByRole('region', { name: 'This action is not deterministic' })).toContain('<b>stampx');

    const withoutAudit = await open(await testServer(), '/causes');
    await expectText(withoutAudit.getByRole('region', { name: 'Determinism audit' })).toMatch(/is off.*--audit 1%/s);
  });
});

test("the API cancels nothing for another site, nor another caller's action without the role write", async () => {
  const server = await guardedServer();
  const operation = await start(server, 'write', '//:theirs');
  const id = operation.name.split('/').at(-1);
  const post = async (role, query, headers) => {
    const options = { method: 'POST', headers: { authorization: `Bearer ${server.keys[role]}`, ...headers } };
    return (await request(`${server.httpUrl}/api/jobs/cancel?${query}`, options)).status;
  };
  expect(await post('execute', `operation=${id}`)).toBe(403);
  expect(await post('admin', `operation=${id}`, { origin: 'https://elsewhere.example' })).toBe(403);
  expect(await post('admin', `operation=${id}&instance=other`)).toBe(404);
  expect(await server.admin.stage(operation.name)).toBe('QUEUED');
  expect(await post('admin', `operation=${id}`)).toBe(200);
  await expectCancelled(operation);
});
