import { beforeAll, expect, test } from 'vitest';
import { blob } from '../../support/blobs.ts';
import { serverProcess } from '../../support/processes.ts';
import { suiteScope } from '../../support/scope.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';
import { trafficOf } from './traffic.ts';
import { digestsOf, newUser, sampleFiles } from './user.ts';

describeWith(['buildgrid'], "BuildGrid's bgd", () => {
  const scope = suiteScope();
  let server;

  beforeAll(async () => {
    server = await serverProcess([], { scope });
  });

  const bgd = async (user, group, ...args) => {
    const remote = ['--remote', `http://127.0.0.1:${server.port}`, '--instance-name', 'main'];
    return (await user.run(clientProgram('buildgrid', 'bgd'), group, ...remote, ...args)).stdout;
  };

  test('uploads a folder and downloads it', async () => {
    const files = sampleFiles('in');
    const uploaded = await bgd(newUser(files), 'cas', 'upload-dir', 'in');
    const [, root] = /path=\[in\/?\.?\] with digest=\[(\S+)\]/.exec(uploaded) ?? expect.fail(uploaded);
    const other = newUser();
    await bgd(other, 'cas', 'download-dir', root, 'in');
    expect(other.digestsUnder('in')).toEqual(digestsOf(files));
  });

  test('executes a command, and finds its result and its operation', async () => {
    const user = newUser({ 'in/shout': '#!/bin/sh\necho hello | /usr/bin/tr a-z A-Z >loud\n' });
    const flags = ['--enable-action-cache', '--output-file', 'loud', '--output-directory', 'out'];
    const printed = await bgd(user, 'execute', '--invocation-id', 'by-bgd', 'command', ...flags, 'in', './shout');
    expect(user.text('out/loud')).toBe('HELLO\n');

    const [, hash, size] = /Sent action=\[hash: "(\w+)"\s+size_bytes: (\d+)/.exec(printed);
    const [, name] = /^name: "(.*)"/m.exec(printed);
    const result = JSON.parse(await bgd(user, 'actioncache', 'get', '--json', `${hash}/${size}`));
    expect(result.outputFiles).toMatchObject([{ path: 'loud', digest: { hash: blob('HELLO\n').digest.hash } }]);
    expect(await bgd(user, 'operation', 'list', '--filter', 'stage = COMPLETED')).toContain(name);
    expect(await bgd(user, 'operation', 'status', '--show-request-metadata', name)).toContain('by-bgd');
    expect(await trafficOf(server)).toMatchObject({ jobs: 1, refusals: [] });
  });
});
