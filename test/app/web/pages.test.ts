import { expect, test } from 'vitest';
import { Access } from '../../../src/protocol/proto/access.ts';
import { blob } from '../../support/blobs.ts';
import { expectText, expectToFit, useBrowser } from '../../support/browser.ts';
import {
  bazelEvent,
  EventStream,
  finished,
  MALFORMED,
  onBranch,
  printed,
  publish,
  started,
} from '../../support/build-events.ts';
import { api, buildOf, digestText, sumCauses, TestBuild } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { uploadExecutionLog } from '../../support/execution-log.ts';
import { guardedServer } from '../../support/keys.ts';
import { longSleep, serverProcess } from '../../support/processes.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['chromium'], 'the web UI', () => {
  const open = useBrowser(suiteScope());
  const expectMain = (page) => expectText(page.getByRole('main'));

  test('shows how to connect, and then a build as it runs, by keyboard alone', async () => {
    const server = await testServer();
    const page = await open(server, '/');
    await expectMain(page).toContain(
      `build --bes_backend=${server.grpcUrl}\nbuild --bes_results_url=${server.httpUrl}/invocation/`,
    );
    const stream = new EventStream(server, 'live');
    await stream.send([started(), printed('\u001b[32mINFO: \u001b[0mbegun\n[1 / 9] Compiling\n')]);
    await expectMain(page).toMatch(/Running\s+bazel build/);
    for (const key of ['/', 'Tab', 'Tab', 'Tab', 'Enter']) await page.keyboard.press(key);

    const log = page.getByRole('log');
    await expectText(log).toBe('INFO: begun\n[1 / 9] Compiling');
    const getColour = (text) => log.getByText(text).evaluate((span) => getComputedStyle(span).color);
    expect(await getColour('INFO:')).not.toBe(await getColour('begun'));
    await stream.end(printed('\r\u001b[1A\u001b[Kdone\n'), MALFORMED, finished());
    await expectText(log).toBe('INFO: begun\ndone');
    await expectMain(page).toMatch(/Succeeded.*Skipped 1 malformed event/s);
  });

  test("never treats a build's text as markup", async () => {
    const server = await testServer();
    const markup = '<img src=x onerror=alert(1)>';
    const id = `a/b?c#%41 ${markup}`;
    const file = { name: markup, file: { case: 'uri', value: 'javascript:alert(1)' } };
    await new TestBuild(server, { id }).step(markup, { makes: { [markup]: '' } });
    await publish(server, id, [
      started(markup),
      onBranch(markup),
      printed(`${markup}\u001b]8;;javascript:alert(1)\u0007link\u001b]8;;\u0007\n`),
      bazelEvent('action', { failureDetail: { message: markup } }, { actionCompleted: { label: markup } }),
      bazelEvent('completed', {}, { targetCompleted: { label: markup } }),
      bazelEvent('buildToolLogs', { log: [file] }),
    ]);
    const page = await open(server, '/');
    await page.getByRole('link', { name: `bazel ${markup}` }).click();
    await expectText(page.getByRole('log')).toBe(`${markup}link`);
    await page.reload();
    for (const name of ['Overview', 'Targets', 'Cache misses', 'Cache requests', 'Timeline', 'Details']) {
      await page.getByRole('navigation', { name: 'Build' }).getByRole('link', { name }).click();
      if (name === 'Cache misses') await page.locator('.cause > summary').click();
      await expectText(page.getByRole('region').first()).toContain(markup);
      expect(await page.locator('main img, a[href^="javascript"]').count()).toBe(0);
    }
    await expectMain(page).toContain('javascript:alert(1)');
  });

  test('loads cache requests one page at a time', async () => {
    const server = await testServer();
    const build = new TestBuild(server);
    await build.client().put(...Array.from({ length: 230 }, () => blob(9)));
    const page = await open(server, `/invocation/${build.id}?tab=requests`);
    for (const shown of [100, 200]) {
      await expectMain(page).toContain(`${shown} of 230 requests`);
      await page.getByRole('button', { name: 'Load more' }).click();
    }
    await expect.poll(() => page.locator('tr.request').count()).toBe(230);
  });

  test('compares two builds, picked from the list or by a short id, and survives a bad id', async () => {
    const server = await testServer();
    const one = await buildOf(server, { '//:a': { env: { FLAGS: 'fast and small' } } });
    const two = await buildOf(server, { '//:a': { env: { FLAGS: 'slow and small' } } }, { branch: 'topic' });
    const page = await open(server, `/invocation/${one.id}?tab=misses&against=nothing`, { allowed: /status of 404/ });
    const picker = page.getByLabel('Compare with', { exact: true });
    await expectText(page.getByRole('alert')).toContain('Build "nothing" was not found');
    await expectText(picker).toMatch(new RegExp(`${two.id.slice(0, 8)} · \\S+ · topic · Succeeded`));
    await picker.selectOption(two.id);
    await expectMain(page).toContain('The variable FLAGS changed');
    expect(await page.locator('mark').allInnerTexts()).toEqual(['slow', 'fast']);

    await picker.selectOption('');
    await expectMain(page).toContain('These actions are new to this cache');
    await page.getByLabel('ID or URL of a build').fill(two.id.slice(0, 8));
    await page.keyboard.press('Enter');
    await expectMain(page).toContain('The variable FLAGS changed');
    expect(await picker.inputValue()).toBe(two.id);
  });

  test('shows one line for each cause, with its baseline and its actions beneath it', async () => {
    const server = await testServer();
    const steps = (value) => ({
      ...Object.fromEntries(Array.from('abcdefg', (name) => [`//:${name}`, { inputs: { 'x.h': value } }])),
      '//:both': { inputs: { 'x.h': value }, env: { MODE: value } },
    });
    const earlier = await buildOf(server, steps('1'));
    const { id } = await buildOf(server, steps('2'));
    const page = await open(server, `/invocation/${id}?tab=misses`);
    const lines = page.locator('.cause > summary');
    await expectMain(page).toContain('8 of 8 actions missed the cache. Some actions have several causes');
    expect(await lines.allInnerTexts()).toEqual([
      expect.stringMatching(/x\.h changed\s+8 actions\s+8 targets/),
      expect.stringMatching(/The variable MODE changed\s+1 action\s+1 target/),
    ]);
    await lines.first().click();
    await expectMain(page).toMatch(/Compared with \w{8}.*main.*And 3 more.*1 of these 8 actions has another cause/s);
    const baseline = page.getByRole('link', { name: earlier.id.slice(0, 8) });
    expect(await baseline.getAttribute('href')).toBe(`/invocation/${earlier.id}`);
    await page.getByText('And 3 more').click();
    await expect.poll(() => page.locator('.caused-action').count()).toBe(8);

    await page.goto(`/invocation/${id}?tab=misses&reason=env-changed`);
    await expect.poll(() => lines.allInnerTexts()).toEqual([expect.stringContaining('MODE')]);
  });

  test('puts a nondeterministic action first, with a diff of its outputs', async () => {
    const server = await testServer();
    const steps = (now) => ({
      '//:time': { makes: { 'bazel-out/now': now } },
      '//:use': { inputs: { 'bazel-out': { now } } },
    });
    const earlier = await buildOf(server, steps('at noon\n'));
    await api(server, '/purges', { method: 'POST', kind: 'entry', value: digestText(earlier.actions[0]) });
    const { id } = await buildOf(server, steps('at one\n'));
    const page = await open(server, `/invocation/${id}`);
    for (const name of ['Overview', 'Cache misses']) {
      await page.getByRole('navigation', { name: 'Build' }).getByRole('link', { name }).click();
      await expectText(page.getByRole('region').first()).toMatch(
        /^Nondeterministic actions.*\/\/:time.*1 miss followed from it.*at noon.*at one/s,
      );
    }
  });

  test('counts each action once, follows a late execution log, and does not say that a miss ran', async () => {
    const server = await testServer();
    const build = new TestBuild(server);
    const client = build.client({ targetId: '//:unasked' });
    await client.cache(await client.action(), {});
    for (let count = 0; count < 3; count++) await build.step('//:stopped', { stores: false });
    const logEvent = await uploadExecutionLog(client, [{ target: '//:local', cacheable: false, outputs: { a: '' } }]);
    const stream = new EventStream(server, build.id);
    await stream.send([finished()]);
    const page = await open(server, `/invocation/${build.id}`);
    await expectMain(page).toMatch(/0 hits, 1 miss, 1 not looked up.*1 of 2 actions missed the cache, and 1 more was/s);

    await stream.end(logEvent);
    await expectMain(page).toMatch(/1 miss, 2 not looked up.*1 of 3 actions missed the cache, and 2 more were not/s);
    await page.getByText('These actions run locally').click();
    await expectText(page.locator('.caused-action')).toMatch(/^\/\/:local.*Local/s);
    expect(await page.locator('.caused-action a').count()).toBe(0);
    await page.getByRole('link', { name: 'Timeline' }).click();
    await expectText(page.getByRole('row', { name: '//:stopped' }).first()).toContain('Missed, no result');
    await page.getByRole('link', { name: 'Builds', exact: true }).click();
    await expectMain(page).toContain('0 of 3 lookups');
  });

  test('says which flag would name the changed file, unless Bazel is too old for it', async () => {
    const server = await testServer();
    const buildWith = async (buildToolVersion) => {
      const build = new TestBuild(server);
      await build.step('//:a', { local: true, inputs: { 'a.h': buildToolVersion } });
      await publish(server, build.id, [bazelEvent('started', { command: 'build', buildToolVersion }), finished()]);
      return `/invocation/${build.id}?tab=misses`;
    };
    await buildWith('8.0.0');
    const page = await open(server, await buildWith('7.4.0'));
    await expectMain(page).toMatch(/Bazel 7\.4 or later.*--execution_log_compact_file=.*Uncertain/s);
    await page.goto(await buildWith('7.3.2'));
    await expectMain(page).toContain('used Bazel 7.3.2, so it needs Bazel 7.4 or later, or remote execution');
    await expectMain(page).not.toContain('--execution_log_compact_file');
  });

  test('lists the causes of misses across builds as text, filters them, and links to their builds', async () => {
    const clock = new ManualClock();
    const server = await testServer({ clock });
    const markup = '<img src=x onerror=alert(1)>';
    await buildOf(server, { '//:a': {} }, { user: 'ana' });
    clock.advance(60_000);
    const { id } = await buildOf(server, { '//:a': { env: { [markup]: '1' } } }, { user: markup });
    await sumCauses(server, clock, 2);
    const page = await open(server, '/');
    await page.getByRole('navigation', { name: 'Main' }).getByRole('link', { name: 'Misses' }).click();
    const list = page.getByRole('region', { name: 'Costliest causes' });
    await expectText(list).toContain('Actions are new to this cache');
    await page.getByLabel('Kind', { exact: true }).selectOption('avoidable');
    await expectText(list).not.toContain('new to this cache');
    await list.getByText(markup, { exact: true }).click();
    await expectText(list).toContain('Give the variable one value');
    await expectToFit(page);
    await list.getByRole('link', { name: `${markup} on main` }).click();
    await page.waitForURL(`**/invocation/${id}?tab=misses`);
    await page.goBack();
    await page.getByLabel('User', { exact: true }).selectOption('ana');
    await expectText(list).toContain('No causes of misses found');
  });

  test("says why a job waits, and shows a running action's output", async () => {
    const server = await serverProcess(['--slots', '1']);
    const start = async (targetId, spec) => {
      const client = new TestBuild(server).client({ targetId });
      await client.start(await client.action(spec));
    };
    await start('//:gpu', { platform: { gpu: 'h100' } });
    await start('//:slow', { run: `echo so far; ${longSleep().command}` });
    const page = await open(server, '/cluster');
    await expectText(page.getByRole('region', { name: 'Queue' })).toMatch(
      /Queued\s+\/\/:gpu.*gpu.*Running\s+\/\/:slow/s,
    );
    await expectText(page.getByRole('region', { name: 'Workers' })).toContain('1 of 1');
    await expectText(page.getByRole('region', { name: 'Storage' })).toContain('of 10 GiB');
    await page.getByRole('link', { name: '//:slow' }).click();
    await expectText(page.getByRole('log', { name: 'stdout' })).toBe('so far');
  });

  test('asks for a key, lets only an admin purge and undo, and asks again once the key is revoked', async () => {
    const server = await guardedServer();
    const { actions, id } = await buildOf(server, { '//:a': {} }, { key: server.keys.write });
    const page = await open(server, `/action//${digestText(actions[0])}/`, { allowed: /status of 401/ });
    const signIn = async (key) => {
      await page.getByLabel('API key or token').fill(key);
      await page.keyboard.press('Enter');
    };
    await signIn('wrong');
    await expectText(page.getByRole('alert')).toMatch(/key/);
    await signIn(server.keys.read);
    await expectMain(page).toMatch(/In the cache.*key:write/s);
    expect(await page.getByRole('button', { name: /Purge/ }).count()).toBe(0);

    await page.getByRole('button', { name: 'Sign out' }).click();
    await signIn(await server.newKey({ name: 'second', role: 'admin' }));
    await page.getByRole('button', { name: 'Purge this result' }).click();
    await page.getByRole('button', { name: 'Purge', exact: true }).click();
    await expectMain(page).toMatch(/it was purged.*purged by key:second/s);

    await page.getByRole('link', { name: 'Show in Purges' }).click();
    await page.getByRole('button', { name: 'Undo', exact: true }).click();
    await page.getByRole('button', { name: 'Undo this purge' }).click();
    await expectMain(page).toContain('Undone by key:second');
    await page.getByRole('searchbox').fill(id);
    await page.getByRole('button', { name: 'New purge' }).click();
    await page.getByLabel('Build id or link').fill(id);
    await page.keyboard.press('Enter');
    await page.getByRole('link', { name: id }).click();
    await expectMain(page).toContain("This build's results were purged by key:second");

    await server.admin.call(Access.method.revokeKey, { idOrName: 'second' });
    // The page's own polling may find the key revoked first, and then there is no link left to click.
    await page.evaluate("history.pushState(null, '', '/cluster')");
    await expectMain(page).toContain('API key or token');
  });

  test('reports a missing build, shows it once it starts, and warns when the server is unreachable', async () => {
    const server = await testServer();
    const page = await open(server, '/invocation/soon', { allowed: /Failed to load resource/ });
    await expectMain(page).toMatch(/Waiting for this build.*Build "soon" was not found/s);
    await new EventStream(server, 'soon').send([started()]);
    await expectMain(page).toContain('bazel build');
    await server.drain();
    await expectMain(page).toMatch(/out of date.*bazel build/s);
  });
});
