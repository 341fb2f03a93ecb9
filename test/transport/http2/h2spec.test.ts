import { execFile } from 'node:child_process';
import { expect, test } from 'vitest';
import { authority } from '../../support/certificates.ts';
import { testServer } from '../../support/server.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';

describeWith(['h2spec', 'openssl'], 'h2spec, in its strict mode,', () => {
  test.each(['plain', 'TLS'])('passes against the gRPC port, %s', async (kind) => {
    const files = kind === 'TLS' ? authority().issue('localhost') : undefined;
    const { grpcUrl } = await testServer({ tlsCert: files?.cert, tlsKey: files?.key });
    const args = ['--strict', '--host', '127.0.0.1', '--port', new URL(grpcUrl).port, '--timeout', '20'];
    const report = await new Promise((resolve) =>
      execFile(clientProgram('h2spec'), files ? [...args, '--tls', '--insecure'] : args, (_, stdout) =>
        resolve(stdout),
      ),
    );
    expect(report.slice(Math.max(0, report.indexOf('Failures:')))).toContain(
      '146 tests, 146 passed, 0 skipped, 0 failed',
    );
  });
});
