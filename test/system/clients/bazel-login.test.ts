import { hostname } from 'node:os';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { expectText, expectToFit, useBrowser } from '../../support/browser.ts';
import { api } from '../../support/builds.ts';
import { startLogin } from '../../support/login.ts';
import { ssoServer, startOidcProvider } from '../../support/oidc.ts';
import { kiln } from '../../support/processes.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';
import { offlineBazel } from './offline-bazel.ts';

const BUILD = 'genrule(name = "hello", outs = ["hello.txt"], cmd = "echo hello > $@")\n';

describeWith(['bazel-9', 'chromium'], 'kiln login', () => {
  const openPage = useBrowser(suiteScope());

  test("is approved in a browser, and Bazel then builds under that user's name, until the logout", async () => {
    const provider = await startOidcProvider();
    provider.addUser('alice', { groups: ['execute'] });
    const [server, user] = await Promise.all([ssoServer({ provider }), offlineBazel(9, { BUILD }, thisTest)]);
    await testWorker(server.grpcUrl, { credentials: { token: server.keys.worker } });
    // The helper is a script that Node runs.
    user.env.PATH += `:${dirname(process.execPath)}`;
    const configHome = join(user.home, '.config');

    const login = await startLogin(server, configHome);
    const page = await openPage(server, login.page, { allowed: /401/, otherOrigin: provider.issuer });
    await page.getByRole('button', { name: /Continue with/ }).click();
    await page.getByLabel('User').fill('alice');
    await page.getByRole('button', { name: 'Continue', exact: true }).click();
    await page.getByText(login.code).waitFor();
    const shown = await page.getByRole('main').innerText();
    for (const fact of [hostname(), 'sso:alice@example.com', 'execute']) expect(shown).toContain(fact);
    await expectToFit(page);
    await page.getByRole('button', { name: 'Approve' }).click();
    await expectText(page.getByRole('main')).toContain('The login is approved');
    const { code, stdout, stderr } = await login.exited;
    expect(code, stderr).toBe(0);

    user.write({ 'user.bazelrc': stdout });
    const built = await user.bazel('build', '//:hello', `--remote_executor=${server.grpcUrl}`);
    expect(built.stderr).toContain('1 remote');
    const [, id] = /invocation\/([\w-]+)/.exec(built.stderr);
    await expect
      .poll(() => api(server, `/builds/${id}`, { key: server.keys.read }))
      .toMatchObject({ caller: 'sso:alice@example.com', state: 'succeeded' });

    await kiln(['logout'], { env: { XDG_CONFIG_HOME: configHome } }).exited;
    user.write({ BUILD: BUILD.replace('echo hello', 'echo again') });
    const refused = user.bazel('build', '//:hello', '--remote_retries=0', '--bes_backend=');
    await expect(refused).rejects.toThrow('kiln login');
  }, 300_000);
});
