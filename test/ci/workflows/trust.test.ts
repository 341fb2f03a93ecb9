import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { compress, decompress } from '../../../src/lib/compression/zstd.ts';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { ApiService } from '../../../src/protocol/proto/api.ts';
import { Repos } from '../../../src/protocol/proto/repos.ts';
import { blob, failure } from '../../support/blobs.ts';
import { bazelEvent, EventStream, printed, started } from '../../support/build-events.ts';
import { api, apiRequest } from '../../support/builds.ts';
import { deliver, reviewed, TOKEN } from '../../support/github.ts';
import { guardedServer } from '../../support/keys.ts';
import { kiln, longSleep } from '../../support/processes.ts';
import { runnerProcess, tapRunCredentials } from '../../support/runs.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { project, RECYCLED, workflow } from '../../support/workflows.ts';

const SECRET = 'correct-horse-battery-staple';
const APPROVAL = 'Kiln: approval';
const LONG = { timeout: 300_000 };
const stars = (text) => '*'.repeat(text.length);

const listFiles = (directory) =>
  readdirSync(directory, { recursive: true })
    .map((name) => join(directory, name))
    .filter((path) => statSync(path).isFile());

/** Bazel's execution log is zstd, and its profile is gzip. `key` is the credential of a run that has `SECRET`. */
async function expectCompressedBlobsToBeScanned(server, key) {
  const asRun = server.connect({ credentials: { token: key } });
  const refusal = (text) => failure(Code.PERMISSION_DENIED, text);
  // Text that compresses, so that the secret's own bytes are not in the blob. The longer one needs a stream.
  const [short, long] = [2000, 5 * MiB].map((size) => randomBytes(size).toString('hex'));
  for (const pack of [compress, gzipSync]) {
    const packed = (text) => Buffer.from(pack(Buffer.from(text)));
    const secret = packed(`${short}TOKEN=${SECRET}`);
    expect(secret.includes(SECRET)).toBe(false);
    const inSecondFrame = Buffer.concat([packed(long), secret]);
    for (const each of [secret, inSecondFrame].map((data) => blob(data))) {
      await expect(asRun.put(each)).rejects.toEqual(refusal('holds a secret'));
      const url = `${server.httpUrl}/cache/cas/${each.digest.hash}`;
      const headers = { authorization: `Bearer ${key}` };
      if (each.data.length < MiB)
        expect((await fetch(url, { method: 'PUT', headers, body: each.data })).status).toBe(403);
      expect(await asRun.has(each)).toBe(false);
    }
    const parts = [blob(secret.subarray(0, 1)), blob(secret.subarray(1))];
    await asRun.put(...parts);
    const chunks = parts.map(({ digest }) => digest);
    await expect(asRun.cas.chunking.splice(blob(secret).digest, chunks)).rejects.toEqual(refusal('holds a secret'));

    const clean = packed(short);
    const damaged = Buffer.concat([clean.subarray(0, 4), Buffer.alloc(100, 0xff)]);
    await expect(asRun.put(blob(damaged))).rejects.toEqual(refusal('cannot be checked'));
    const harmless = [clean, clean.subarray(0, 500), inSecondFrame.subarray(0, -secret.length)].map((data) =>
      blob(data),
    );
    await asRun.put(...harmless);
    for (const each of harmless) expect(await asRun.has(each)).toBe(true);
  }
  const bomb = Buffer.concat(Array(20).fill(compress(Buffer.alloc(16 * MiB))));
  await expect(asRun.put(blob(bomb))).rejects.toEqual(refusal('expands to more than'));
}

describeWith(['git'], 'a secret', () => {
  test('reaches the steps, and no log, artifact, page or file of the server', async () => {
    const server = await testServer();
    const script = [
      // This comes first, since the log may put stderr between any two pieces of stdout that are waiting with it.
      'echo "$DEPLOY" >&2',
      'echo "whole $DEPLOY, length $(printf %s "$DEPLOY" | wc -c), also $REPO_TOKEN"',
      'printf "split "; for letter in $(fold -w7 <<<"$DEPLOY"); do printf %s "$letter"; sleep 0.35; done; echo',
      'cd "$BUILDBUDDY_ARTIFACTS_DIRECTORY"; env >leak.txt; echo fine >fine.txt',
      'printf "quoted %q\\n" "$PASSWORD"; export | grep " PASSWORD=" | tee "$BUILDBUDDY_ARTIFACTS_DIRECTORY/export.txt"',
      'env | gzip >"$BUILDBUDDY_ARTIFACTS_DIRECTORY/leak.gz"',
    ];
    const { hub, hook, push, logOf, setSecret } = await project(server, workflow({ Test: { run: script } }));
    await setSecret('PASSWORD', 'ab$cd-efgh');
    await expect(setSecret('BUILDBUDDY_ARTIFACTS_DIRECTORY', '/elsewhere')).rejects.toEqual(
      failure(Code.INVALID_ARGUMENT, 'is reserved'),
    );

    const setting = kiln(['secret', 'set', 'DEPLOY', '--repo', 'acme/widgets', '--remote', server.grpcUrl]);
    setting.child.stdin.end(`${SECRET}\n`);
    await Promise.all([setting.exited, runnerProcess(server, RECYCLED)]);
    const run = await hub.until(await push('main'), 'Test', 'success');
    const log = await logOf(run);
    expect(log).toContain(`whole ${stars(SECRET)}, length ${SECRET.length}, also ${stars(TOKEN)}\n`);
    expect(log).toContain(`split ${stars(SECRET)}\n`);
    expect(log).toContain('quoted ***********\n');
    expect(log).toContain('declare -x PASSWORD="***********"\n');
    expect(log).toContain('skipped the artifact export.txt, because it contains a secret');
    expect(log).toContain('skipped the artifact leak.txt, because it contains a secret');
    expect(log).toContain('skipped the artifact leak.gz, because it contains a secret');
    expect((await api(server, `/builds/${run.id}`)).facts.artifacts).toMatchObject([{ name: 'fine.txt' }]);
    expect((await kiln(['secret', 'list', '--repo', hub.url, '--remote', server.grpcUrl]).exited).stdout).toMatch(
      /^NAME +UPDATED\nDEPLOY +[\d-]+\nPASSWORD +[\d-]+\n$/,
    );

    await server.drain();
    const findFilesContaining = (text) => listFiles(server.dataDir).filter((path) => readFileSync(path).includes(text));
    expect(findFilesContaining('skipped the artifact').length).toBeGreaterThan(1);
    expect([SECRET, TOKEN, hook.webhookSecret].flatMap(findFilesContaining)).toEqual([]);
  });

  test("is masked in the events of the run's builds, and refused in what they upload", async () => {
    const [server, directory] = [await testServer(), tempDir()];
    const script = `echo "$BUILDBUDDY_API_KEY" >${directory}/draft; mv ${directory}/draft ${directory}/key; ${longSleep().command}`;
    const { push, setSecret } = await project(server, workflow({ Test: script }));
    await setSecret('LINES', 'a long first line\nab\ncd');
    await Promise.all([setSecret('DEPLOY', SECRET), runnerProcess(server, RECYCLED)]);
    await push('main');
    await expect.poll(() => readdirSync(directory)).toEqual(['key']);
    const key = readFileSync(join(directory, 'key'), 'utf8').trim();
    await new EventStream(server, 'child', { key }).send([
      started(),
      bazelEvent('buildMetadata', { metadata: [{ key: 'NOTE', value: `is ${SECRET}` }] }),
      printed(`saw ${SECRET} and ${SECRET.slice(0, 10)}`),
      printed(`${SECRET.slice(10)}.\n`),
      printed('a long first line\n'),
      printed('ab\ncd\n'),
    ]);
    expect((await apiRequest(server, '/builds/child/log')).text).toBe(
      `saw ${stars(SECRET)} and ${stars(SECRET)}.\n${stars('a long first line')}\n**\n**\n`,
    );
    expect((await api(server, '/builds/child')).facts.metadata).toEqual([['NOTE', `is ${stars(SECRET)}`]]);

    const asRun = server.connect({ credentials: { token: key } });
    const [small, large] = [blob(`log: ${SECRET}`), blob(`${'x'.repeat(5 * MiB - 9)}${SECRET}`)];
    for (const each of [small, large])
      await expect(asRun.put(each)).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'holds a secret'));
    const halves = [blob(`log: ${SECRET.slice(0, 5)}`), blob(SECRET.slice(5))];
    await asRun.put(...halves);
    const chunks = halves.map(({ digest }) => digest);
    await expect(asRun.cas.chunking.splice(small.digest, chunks)).rejects.toEqual(
      failure(Code.PERMISSION_DENIED, 'holds a secret'),
    );
    expect([await asRun.has(small), await asRun.has(large)]).toEqual([false, false]);
    await expectCompressedBlobsToBeScanned(server, key);
    await expect(asRun.call(ApiService.method.executeWorkflow, { repoUrl: 'widgets', branch: 'main' })).rejects.toEqual(
      failure(Code.PERMISSION_DENIED, 'a run may not start another'),
    );
    await expect(asRun.call(Repos.method.listSecrets, { repo: 'widgets' })).rejects.toEqual(
      failure(Code.PERMISSION_DENIED, 'administer'),
    );
  });

  test('goes to no runner that lets untrusted runs see each other, and must be long enough to mask', async () => {
    const server = await testServer();
    const { hub, push, setSecret } = await project(server, workflow({ Test: 'true' }));
    await expect(setSecret('PIN', '1234')).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'cannot be masked'));
    await expect(setSecret('A B', SECRET)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'not a valid variable name'));
    await runnerProcess(server, [...RECYCLED, '--allow-untrusted']);
    const { id } = await hub.until(await push('main'), 'Test', 'pending');
    await expect
      .poll(() => api(server, `/runs/${id}`))
      .toMatchObject({ state: 'queued', waitsFor: expect.stringContaining('without --allow-untrusted') });
  });
});

describeWith(['git'], 'a pull request from a fork', () => {
  test('waits until someone with write access approves that very commit', async () => {
    const server = await guardedServer();
    const { hub, hook, propose, runs, expectNote } = await project(server, workflow({ Test: 'true' }));
    const first = await propose({ a: '' }, { isFork: true });
    expect((await hub.until(first.commit, APPROVAL, 'pending')).description).toContain('approves this commit');
    for (const branch of ['main', '']) {
      const asking = server.admin.call(ApiService.method.executeWorkflow, {
        repoUrl: 'widgets',
        branch,
        commitSha: first.commit,
      });
      await expect(asking).rejects.toEqual(failure(Code.FAILED_PRECONDITION, "a fork's commit runs once"));
    }
    for (const login of ['visitor', 'stranger']) {
      await deliver(hook, reviewed(first, login, { author_association: 'MEMBER' }));
      await expectNote().toBe(`${login} has no write access to the repository`);
    }

    const second = await propose({ b: '' }, { isFork: true, from: first.commit, action: 'synchronize' });
    await expectNote().toContain('is waiting for approval');
    expect((await deliver(hook, reviewed(second, 'maintainer', { commit_id: first.commit }))).status).toBe(200);
    expect(await runs()).toEqual([]);

    await deliver(hook, reviewed(second, 'maintainer'));
    expect((await hub.until(second.commit, APPROVAL, 'success')).description).toBe('Approved by maintainer');
    await deliver(hook, reviewed(second, 'maintainer', { id: 2 }));
    await expectNote().toBe("no action's triggers match");
    await propose({ c: '' }, { isFork: true, from: second.commit, action: 'synchronize' });
    await expectNote().toContain('is waiting for approval');
    expect(await runs()).toMatchObject([{ commit: second.commit, lane: 'fork #7' }]);
    await expect
      .poll(async () => (await api(server, '/audit-log', { key: server.keys.admin, search: 'widgets' })).rows)
      .toMatchObject([
        { action: 'fork.approve', actor: 'github:maintainer', detail: `commit ${second.commit}` },
        { action: 'repo.add', actor: 'key:admin', outcome: 'ok' },
      ]);
  });

  test('does not run on a server where it could write results with no key', async () => {
    const { hub, hook, propose } = await project(await testServer(), workflow({ Test: 'true' }));
    const pull = await propose({ a: '' }, { isFork: true });
    await hub.until(pull.commit, APPROVAL, 'pending');
    await deliver(hook, reviewed(pull, 'maintainer'));
    expect((await hub.until(pull.commit, 'Test', 'failure')).description).toContain('start it with --auth');
  });
});

describeWith(['git', 'snapshots'], 'in snapshots', () => {
  test(
    'a fork has no secret, writes no shared result and leaves nothing; and nobody else can read a trusted one',
    LONG,
    async () => {
      const [server, leak] = [await guardedServer(), 'echo "$DEPLOY" >>~/kept'];
      const script = `echo "left" $(cd; ls -d by-* 2>/dev/null) "has [\${DEPLOY:+secret}\${REPO_TOKEN:+ token}]"; ${leak}; touch ~/by-$GIT_PR_NUMBER`;
      const { hub, hook, push, propose, setSecret, logOf, page } = await project(server, workflow({ Test: script }));
      await setSecret('DEPLOY', SECRET);
      const tap = await tapRunCredentials(server);
      const runner = await runnerProcess(tap, ['--workspaces', 'snapshotted', '--api-key', server.keys.worker]);
      const untilSaved = async (commit) => {
        const run = await hub.until(commit, 'Test', 'success');
        await expect.poll(() => logOf(run)).toContain('saved the snapshot');
        return { ...run, log: await logOf(run) };
      };
      const main = await untilSaved(await push('main'));
      expect(main.log).toContain('left has [secret token]\n');
      // The runner's copies are the blobs that it sent to the CAS.
      const chunks = listFiles(join(runner.workDir, 'chunks')).map((path) => readFileSync(path));
      expect(chunks.length).toBeGreaterThan(5);
      for (const chunk of chunks) expect(() => decompress(chunk, 256 * MiB)).toThrow();

      // The fork's branch has the default branch's name, and the test uses the credential that its Bazel would.
      const sleeper = longSleep();
      const showKey = `grep -oE 'build --remote_(executor=$|upload_local_results.*)' ~/.bazelrc; ${sleeper.command}`;
      const fork = await propose(workflow({ Test: script, Key: showKey }), { isFork: true, branch: 'main' });
      await hub.until(fork.commit, APPROVAL, 'pending');
      await deliver(hook, reviewed(fork, 'maintainer'));
      const showing = await hub.until(fork.commit, 'Key', 'pending');
      await expect.poll(() => logOf(showing)).toContain('build --remote_executor=\n');
      expect(await logOf(showing)).not.toContain('upload_local_results=');
      const asFork = server.holding(tap.credentials.findLast((credential) => credential.includes(showing.id)));
      await asFork.cache(blob('action'), {});
      await expect(server.admin.cached(blob('action'))).rejects.toEqual(failure(Code.NOT_FOUND));
      await expect(asFork.run({})).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'may not run actions'));
      await api(server, `/runs/${showing.id}/cancel`, { method: 'POST', key: server.keys.write });
      const forked = await untilSaved(fork.commit);
      expect(forked.log).toContain('left has []\n');
      const again = await api(server, `/runs/${forked.id}/again`, { method: 'POST', key: server.keys.admin });
      await expect.poll(() => logOf(again)).toContain('left by-7 has []\n');

      expect((await untilSaved(await push('main', { a: '' }))).log).toContain('left by-0 has [secret token]\n');
      const platformProperties = { 'snapshot-key-override': main.id };
      const snoopingRequest = {
        repo: hub.url,
        skipAutoCheckout: true,
        steps: [{ run: 'cat ~/kept' }],
        platformProperties,
        waitUntil: 3,
      };
      const { invocationId } = await server.admin.call(ApiService.method.run, snoopingRequest);
      expect(await logOf({ id: invocationId })).toMatch(/has no snapshot .*No such file/s);

      // Replacing a secret retires the snapshots, because an old value in them would not be masked.
      await runner.stop();
      const { commit } = await propose({ b: '' });
      await hub.until(commit, 'Test', 'pending');
      await setSecret('DEPLOY', 'another-value');
      await runnerProcess(server, ['--workspaces', 'snapshotted', '--api-key', server.keys.worker]);
      const topic = await untilSaved(commit);
      expect(topic.log).toContain('left has [secret token]\n');
      expect((await page()).coldActions).toEqual(['Test']);
    },
  );
});
