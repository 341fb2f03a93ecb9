import { expect, test } from 'vitest';
import { serverProcess } from '../../support/processes.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';
import { trafficOf } from './traffic.ts';
import { digestsOf, largeText, newUser } from './user.ts';

// No `tools`: this version sends their PATH with the placeholder `{chroot}` still in it.
const BUILD = `
remote_environment(name="kiln")
file(name="input", source="large")
shell_command(
    name="shout",
    command="export PATH=/usr/bin:/bin && mkdir -p dir/sub && tr a-z A-Z <large >dir/sub/loud && echo made >note",
    execution_dependencies=[":input"],
    output_files=["note"],
    output_directories=["dir"],
    environment="kiln",
)
`;

const settings = ({ grpcUrl }) => `
[GLOBAL]
backend_packages = ["pants.backend.shell"]
pantsd = false
watch_filesystem = false
remote_execution = true
remote_cache_read = true
remote_cache_write = true
remote_store_address = "${grpcUrl}"
remote_execution_address = "${grpcUrl}"
remote_instance_name = "pants"

[anonymous-telemetry]
enabled = false

[environments-preview.names]
kiln = "//:kiln"
`;

describeWith(['pants'], 'Pants', () => {
  test('executes remotely, and hits the cache from another checkout', async () => {
    const server = await serverProcess();
    const large = largeText();
    async function build() {
      const user = newUser({ BUILD, large, 'pants.toml': settings(server) }, { env: { NO_SCIE_WARNING: '1' } });
      await user.run(clientProgram('pants'), 'export-codegen', '//:shout');
      expect(user.digestsUnder('dist/codegen')).toEqual(
        digestsOf({ 'dist/codegen/dir/sub/loud': large.toUpperCase(), 'dist/codegen/note': 'made\n' }),
      );
      return trafficOf(server);
    }

    const [first, second] = [await build(), await build()];
    expect(first.jobs).toBeGreaterThan(0);
    expect([first.hits('action'), second.hits('action')]).toEqual([0, 1]);
    expect(second.refusals).toEqual([]);
  });
});
