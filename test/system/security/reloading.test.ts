import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, mkdtempSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { Agent } from 'node:https';
import { basename, join } from 'node:path';
import { connect } from 'node:tls';
import { SignJWT } from 'jose';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { HostMounts } from '../../../src/execution/worker/sandbox/host-mounts.ts';
import { systemClock } from '../../../src/lib/clock.ts';
import { Code } from '../../../src/lib/errors.ts';
import { reloadWatchedFiles } from '../../../src/lib/fs/reloadable.ts';
import { DAY, HOUR, MiB, SECOND } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { ByteStream } from '../../../src/protocol/proto/bytestream.ts';
import { blob, collect, expectBytes, failure } from '../../support/blobs.ts';
import { datedAuthority } from '../../support/certificates.ts';
import { TestClient } from '../../support/client.ts';
import { ManualClock } from '../../support/clock.ts';
import { request } from '../../support/http.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { KILN, kiln, processTable, serverProcess, workerProcess } from '../../support/processes.ts';
import { memoryDir, suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

/** A directory that is updated as Kubernetes updates a mounted secret: one symbolic link is swapped for all files. */
function mountSecret(sources) {
  const directory = tempDir();
  const update = (files) => {
    const version = mkdtempSync(join(directory, '..version'));
    for (const [name, source] of Object.entries({ ...sources, ...files })) copyFileSync(source, join(version, name));
    symlinkSync(basename(version), join(directory, '..new'));
    renameSync(join(directory, '..new'), join(directory, '..data'));
  };
  update();
  for (const name of Object.keys(sources)) symlinkSync(`..data/${name}`, join(directory, name));
  return { update, ...Object.fromEntries(Object.keys(sources).map((name) => [name, join(directory, name)])) };
}

/** Returns the name in the certificate that a new connection is shown. */
async function presentedName(url) {
  const socket = connect({ host: '127.0.0.1', port: new URL(url).port, rejectUnauthorized: false });
  await once(socket, 'secureConnect');
  const name = socket.getPeerCertificate().subject.CN;
  socket.on('error', () => {}).destroy();
  return name;
}

/** Starts an upload, and holds back its second half until `finish` is called. */
function startUpload(client, stored) {
  const resourceName = `uploads/${crypto.randomUUID()}/blobs/${stored.digest.hash}/${stored.digest.size}`;
  const half = stored.digest.size / 2;
  let resume;
  const resumed = new Promise((resolve) => (resume = resolve));
  const done = client.channel.clientStream(
    ByteStream.method.write,
    (async function* () {
      yield { resourceName, data: stored.data.subarray(0, half) };
      await resumed;
      yield { writeOffset: BigInt(half), data: stored.data.subarray(half), finishWrite: true };
    })(),
  );
  done.catch(() => {});
  const hasBegun = () =>
    client.channel.unary(ByteStream.method.queryWriteStatus, { resourceName }).then(Boolean, () => false);
  const finish = async () => {
    resume();
    return Number((await done).committedSize);
  };
  return { hasBegun, finish };
}

async function readMetric({ httpUrl }, prefix) {
  const { text } = await request(`${httpUrl}/metrics`, { rejectUnauthorized: false, family: 4 });
  const line = text.split('\n').find((candidate) => candidate.startsWith(prefix));
  return line && Number(line.split(' ').at(-1));
}

const asClient = ({ cert, key }, serverCert) => ({ serverCert, clientCert: cert, clientKey: key });
const whoAmI = async (client) => (await client.call(Access.method.whoAmI, {})).name;

describeWith(['openssl'], 'certificates', () => {
  const scope = suiteScope();
  let ca;
  let otherCa;
  const issued = {};
  beforeAll(() => {
    ca = datedAuthority(scope);
    otherCa = datedAuthority(scope, 'other');
    for (const name of ['first', 'second', 'alice']) issued[name] = ca.issue(name);
    issued.bob = otherCa.issue('bob');
    issued.expired = ca.issue('expired', { from: Date.now() - 93 * DAY, to: Date.now() - 3.5 * DAY });
  });

  test('are rotated in every process under a running build, and SIGHUP ends no process', async () => {
    const secret = mountSecret({ ...issued.first, ca: ca.cert });
    const workerSecret = mountSecret(issued.alice);
    const tlsArgs = ['--tls-cert', secret.cert, '--tls-key', secret.key, '--tls-client-ca', secret.ca];
    const server = await serverProcess(['--slots', '0', '--processes', '2', ...tlsArgs], { dataDir: memoryDir() });
    const worker = await workerProcess(server.grpcUrl, [
      ...['--sandbox', 'none', '--server-cert', ca.cert],
      ...['--client-cert', workerSecret.cert, '--client-key', workerSecret.key],
    ]);
    const listChildren = () => processTable().flatMap(({ pid, parent }) => (parent === server.child.pid ? pid : []));
    const children = listChildren();
    expect(children).toHaveLength(1);

    // Connections go to the processes in turn, so each process has one of these clients, which never retry.
    const clients = [0, 1].map(() => server.connect({ credentials: asClient(issued.alice, ca.cert) }));
    for (const client of clients) await whoAmI(client);
    const large = blob(8 * MiB);
    await clients[0].put(large);
    const resourceName = `blobs/${large.digest.hash}/${large.digest.size}`;
    const downloads = clients.map((client) => client.channel.serverStream(ByteStream.method.read, { resourceName }));
    const firstChunks = await Promise.all(downloads.map(async (download) => (await download.next()).value));
    const uploads = clients.map((client) => startUpload(client, blob(MiB)));
    for (const upload of uploads) await expect.poll(upload.hasBegun).toBe(true);
    const gate = join(tempDir(), 'gate');
    const run = `while [ ! -e ${gate} ]; do sleep 0.05; done; echo built`;
    const execution = await clients[1].start(await clients[1].action({ run }));
    await expect.poll(() => clients[1].stage(execution.name)).toBe('EXECUTING');

    // The worker moves to another CA, and the server stops trusting the first one, which all these calls came with.
    const both = join(tempDir(), 'both.crt');
    writeFileSync(both, readFileSync(ca.cert) + readFileSync(otherCa.cert));
    secret.update({ ...issued.second, ca: both });
    await server.printed(/(reloaded the server's certificate.*){2}/s, 'stderr');
    workerSecret.update(issued.bob);
    worker.child.kill('SIGHUP');
    await worker.printed(/received SIGHUP.*reloaded the client certificate|reloaded the client.*SIGHUP/s, 'stderr');
    secret.update({ ...issued.second, ca: otherCa.cert });
    for (const pid of [server.child.pid, ...children]) process.kill(pid, 'SIGHUP');
    await server.printed(/received SIGHUP/, 'stderr');

    for (const url of [server.grpcUrl, server.grpcUrl, server.httpUrl]) expect(await presentedName(url)).toBe('second');
    for (const client of clients) {
      await expect.poll(() => whoAmI(client).catch(({ code }) => code)).toBe(Code.UNAVAILABLE);
    }
    writeFileSync(gate, '');
    const { result } = await execution.done;
    const bob = server.connect({ credentials: asClient(issued.bob, ca.cert) });
    expect(await bob.text(result.stdoutDigest)).toBe('built\n');
    for (const upload of uploads) expect(await upload.finish()).toBe(MiB);
    for (const [index, download] of downloads.entries()) {
      const chunks = [firstChunks[index], ...(await collect(download))];
      expectBytes(Buffer.concat(chunks.map(({ data }) => data)), large.data);
    }
    expect(listChildren()).toEqual(children);
    expect(server.stderr + worker.stderr).not.toMatch(/"level":"error"|not responding|session was lost/);
  });

  test('that cannot be used leave the earlier one in use, and the log and a metric say why', async () => {
    const [cert, key] = ['cert', 'key'].map((name) => join(tempDir(), name));
    const install = (files) => {
      if (files.cert) copyFileSync(files.cert, cert);
      if (files.key) copyFileSync(files.key, key);
    };
    install(issued.first);
    const server = await testServer({ tlsCert: cert, tlsKey: key });
    const expectRefusal = async (reason) => {
      reloadWatchedFiles();
      expect(server.logged.findLast((line) => line.startsWith('cannot reload'))).toMatch(reason);
      for (const url of [server.grpcUrl, server.httpUrl]) expect(await presentedName(url)).toBe('first');
      expect(await readMetric(server, `kiln_file_reload_failing{file="${cert}"}`)).toBe(1);
    };
    writeFileSync(cert, readFileSync(issued.first.cert) + readFileSync(ca.cert).subarray(0, 200));
    await expectRefusal('it is not a PEM certificate, or a whole chain of them');
    rmSync(cert);
    await expectRefusal('there is no such file');
    install(issued.expired);
    await expectRefusal(/expired at .*, 3 days ago/);
    install(ca.issue('early', { from: Date.now() + HOUR }));
    await expectRefusal('is not valid until');

    // As certbot does, this writes the certificate first, and the key some time later.
    install({ cert: issued.second.cert });
    await expectRefusal(`the key ${key} does not match the certificate ${cert}`);
    install({ key: issued.second.key });
    await expect.poll(() => readMetric(server, 'kiln_file_reload_failing')).toBe(0);
    for (const url of [server.grpcUrl, server.httpUrl]) expect(await presentedName(url)).toBe('second');
    expect(await readMetric(server, `kiln_file_reloads_total{file="${cert}",result="ok"}`)).toBe(1);
    expect(await readMetric(server, `kiln_file_reloads_total{file="${cert}",result="failed"}`)).toBeGreaterThan(4);
  });

  test("of a withdrawn CA stop working on open HTTP connections, and others' go on", async () => {
    const clientCa = join(tempDir(), 'ca');
    writeFileSync(clientCa, readFileSync(ca.cert) + readFileSync(otherCa.cert));
    const server = await testServer({ tlsCert: issued.first.cert, tlsKey: issued.first.key, tlsClientCa: clientCa });
    const [alice, bob] = [issued.alice, issued.bob].map(({ cert, key }) => {
      const tls = { ca: readFileSync(ca.cert), cert: readFileSync(cert), key: readFileSync(key) };
      // This agent also resumes TLS sessions.
      const agent = new Agent({ ...tls, keepAlive: true, family: 4 });
      thisTest.defer(() => agent.destroy());
      return async () => (await request(`${server.httpUrl}/kv/key`, { agent })).status;
    });
    expect([await alice(), await bob()]).toEqual([404, 404]);
    copyFileSync(otherCa.cert, clientCa);
    reloadWatchedFiles();
    expect([await alice(), await alice(), await bob(), await bob()]).toEqual([503, 403, 404, 404]);
  });

  test('of a remote component are renewed', async () => {
    const tls = { tlsCert: issued.first.cert, tlsKey: issued.first.key, tlsClientCa: otherCa.cert };
    const backend = await testServer(tls);
    const secret = mountSecret(issued.alice);
    const credentials = `{tls-server-cert: ${ca.cert}, tls-client-cert: ${secret.cert}, tls-client-key: ${secret.key}}`;
    const storage = `!remote-storage {url: "${backend.grpcUrl}", retries: 0, credentials: ${credentials}}`;
    const { client } = await testServer({ config: configWith(casOver(storage)) });
    await expect(client.has(blob(10))).rejects.toEqual(failure(Code.UNAVAILABLE));
    secret.update(issued.bob);
    reloadWatchedFiles();
    expect(await client.has(blob(10))).toBe(false);
  });

  test('are warned of before they are valid, before they expire and afterwards', async () => {
    const from = Math.ceil(Date.now() / SECOND) * SECOND;
    const { cert, key } = ca.issue('dated', { from, to: from + 90 * DAY });
    const clock = new ManualClock(from - 3 * HOUR);
    const server = await testServer({ tlsCert: cert, tlsKey: key, clock });
    const takeWarnings = () => server.logged.splice(0).filter((line) => line.includes(cert));
    expect(takeWarnings()).toEqual([expect.stringMatching(/is not valid until .*, in 3 hours/)]);
    const expiry = await readMetric(server, `kiln_certificate_expiry_timestamp_seconds{file="${cert}",use="chain"}`);
    expect(expiry * SECOND).toBe(from + 90 * DAY);
    clock.advance(3 * HOUR + 75 * DAY);
    expect(takeWarnings()).toEqual([]);
    clock.advance(DAY);
    expect(takeWarnings()).toEqual([expect.stringMatching(/expires at .*, in 14 days; replace the file/)]);
    clock.advance(13.5 * DAY);
    expect(takeWarnings()).toEqual([expect.stringContaining('in 12 hours')]);
    clock.advance(DAY / 2);
    expect(takeWarnings()).toEqual([expect.stringMatching(/expired at .*so new connections fail/)]);
  });

  test('that have expired are reported at start, and by doctor', async () => {
    const server = await testServer({ tlsCert: issued.expired.cert, tlsKey: issued.expired.key });
    expect(server.logged).toContainEqual(expect.stringMatching(/expired\.crt expired at .*, 3 days ago/));
    const client = ca.issue('ending', { from: Date.now() - 85 * DAY, to: Date.now() + 5.5 * DAY });
    const config = join(tempDir(), 'server.yml');
    const files = `{tls-server-cert: ${client.cert}, tls-server-key: ${client.key}}`;
    const channel = `insecure-mode: no, credentials: ${files}`;
    writeFileSync(config, configWith(casOver('!lru-storage {size: 1M}')).replace('insecure-mode: yes', channel));
    const { code, stdout } = await kiln([
      ...['doctor', config, '--json', '--data-dir', tempDir(), '--remote', server.grpcUrl, '--server-cert', ca.cert],
      ...['--client-cert', client.cert, '--client-key', client.key],
    ]).exited;
    const findings = Object.fromEntries(JSON.parse(stdout).map((finding) => [finding.subject, finding]));
    expect(code).toBe(1);
    expect(findings).toMatchObject({
      'Server certificate': { status: 'FAIL', detail: expect.stringContaining('3 days ago') },
      'Server CA': { status: 'ok' },
      Certificate: { status: 'warn', detail: expect.stringContaining(`${client.cert} expires at`) },
      'Client certificate': { status: 'warn', detail: expect.stringContaining('in 5 days') },
    });
  });

  test("that a link now leads to have their key hidden from the next action's sandbox", () => {
    const secret = mountSecret(issued.first);
    const mounts = new HostMounts({ mounts: [join(secret.key, '..')], hidden: [secret.key] });
    const findMask = () => mounts.getOptions().find((option) => /\.\.version\w+\/key$/.test(option));
    expect(readFileSync(findMask())).toEqual(readFileSync(issued.first.key));
    secret.update(issued.second);
    expect(readFileSync(findMask())).toEqual(readFileSync(issued.second.key));
  });
});

describe('the ACL and the secret for tokens', () => {
  const sign = (secret, subject) =>
    new SignJWT({ sub: subject })
      .setProtectedHeader({ alg: 'HS256' })
      .setExpirationTime('1h')
      .sign(Buffer.from(secret));

  test('are reloaded, and nothing that was cached outlives them', async () => {
    const [acl, secret] = ['acl.yaml', 'secret'].map((name) => join(tempDir(), name));
    writeFileSync(acl, '"*": {allow: [{actor: alice}]}');
    writeFileSync(secret, 'the first secret');
    const config = formatDefaultConfig({
      port: 0,
      httpPort: 0,
      slots: 0,
      runnerSlots: 0,
      dataDir: memoryDir(),
    }).replace('method: none', `method: jwt\n  algorithm: hs256\n  secret: ${secret}\n  acl-config: ${acl}`);
    // The clock stands still, so no cached credential expires by itself.
    const server = await testServer({ config, clock: new ManualClock(Date.now()) });
    const createCaller = async (key, name) => {
      const client = new TestClient(server.grpcUrl, { credentials: { token: await sign(key, name) } });
      return () =>
        client.has(blob(1)).then(
          () => Code.OK,
          ({ code }) => code,
        );
    };
    const alice = await createCaller('the first secret', 'alice');
    const bob = await createCaller('the first secret', 'bob');
    const laterBob = await createCaller('the second secret', 'bob');
    const callAll = () => Promise.all([alice(), bob(), laterBob()]);
    expect(await callAll()).toEqual([Code.OK, Code.PERMISSION_DENIED, Code.UNAUTHENTICATED]);

    writeFileSync(acl, '"*": {allow: [{actr: bob}]}');
    writeFileSync(secret, '');
    reloadWatchedFiles();
    expect(server.logged.join('\n')).toMatch(/cannot reload the ACL, .*acl\.yaml:1:\d+: error: unknown key "actr"/);
    expect(server.logged.join('\n')).toMatch(/cannot reload the secret for tokens, .*the file is empty/);
    expect(await callAll()).toEqual([Code.OK, Code.PERMISSION_DENIED, Code.UNAUTHENTICATED]);

    writeFileSync(acl, '"*": {allow: [{actor: bob}]}');
    reloadWatchedFiles();
    expect(await callAll()).toEqual([Code.PERMISSION_DENIED, Code.OK, Code.UNAUTHENTICATED]);
    writeFileSync(secret, 'the second secret');
    reloadWatchedFiles();
    expect(await callAll()).toEqual([Code.UNAUTHENTICATED, Code.UNAUTHENTICATED, Code.OK]);
  });
});

describeWith(['python3'], 'a server on a terminal', () => {
  /** Runs a command on a terminal, copies its output, and closes the terminal when stdin ends. Prints how it exited. */
  const TERMINAL = `
import os, pty, select, sys
pid, terminal = pty.fork()
if pid == 0: os.execv(sys.argv[1], sys.argv[1:])
print('pid', pid, flush=True)
while 0 not in select.select([0, terminal], [], [])[0]: os.write(1, os.read(terminal, 4096))
os.close(terminal)
print('exit code', os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))`;

  test('reloads at SIGHUP, and stops cleanly when the terminal closes', async () => {
    const flags = ['--data-dir', memoryDir(), '--port', '0', '--http-port', '0', '--slots', '0', '--runner-slots', '0'];
    const terminal = spawn('python3', ['-c', TERMINAL, ...KILN, 'server', 'start', ...flags]);
    const closed = once(terminal, 'close');
    thisTest.defer(() => terminal.stdin.end());
    let output = '';
    terminal.stdout.on('data', (data) => (output += data));
    await expect.poll(() => output).toMatch(/is ready.*http:\S+\s/s);
    process.kill(Number(/pid (\d+)/.exec(output)[1]), 'SIGHUP');
    await expect.poll(() => output).toContain('received SIGHUP');
    expect((await request(`${/http:\/\/[\d.:]+/.exec(output)[0]}/readyz`)).status).toBe(200);
    terminal.stdin.end();
    await closed;
    expect(output).toContain('exit code 0');
  });
});

test('a timer of over 24.8 days does not fire early', () => {
  vi.useFakeTimers();
  try {
    const fired = [];
    systemClock.after(60 * DAY, () => fired.push('kept'));
    const cancel = systemClock.after(60 * DAY, () => fired.push('cancelled'));
    vi.advanceTimersByTime(60 * DAY - 1);
    expect(fired).toEqual([]);
    cancel();
    vi.advanceTimersByTime(1);
    expect(fired).toEqual(['kept']);
  } finally {
    vi.useRealTimers();
  }
});
