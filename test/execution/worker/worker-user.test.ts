import { expect, test } from 'vitest';
import { script } from '../../support/client.ts';
import { IS_ROOT, plainUser, workerProcess } from '../../support/processes.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

/** Prints what a command can learn about who it is, what it inherited, and what it may do. */
const PROBE = `
exec 2>&1
id -u; id -g; id -G; whoami; hostname; umask; ulimit -Ss; ulimit -Sc; ulimit -Sn
grep -E '^(Sig(Blk|Ign)|Cap|NoNewPrivs)' /proc/self/status
ls /proc/self/fd
touch made; mkdir made.d
stat -c '%n %a %U %G' . in tool sub sub/in made made.d / /tmp /usr/bin/env /etc/passwd /dev/null /dev/shm
for path in in sub / /tmp /dev/shm /etc/passwd /proc/sys/kernel/core_pattern; do test -w $path && echo writable $path; done
chmod 0 made; cat made; chown 1 made
tar --owner=1 -cf /tmp/a.tar in; tar -C made.d -xf /tmp/a.tar; echo tar $?
unshare --map-root-user id -u
`;

async function runProbe(options) {
  const { client, grpcUrl } = await testServer();
  await workerProcess(grpcUrl, ['--sandbox', 'bubblewrap'], options);
  return (await client.run({ run: PROBE, inputs: { in: 'a', tool: script(':'), sub: { in: 'b' } } })).stdout;
}

describeWith(['bubblewrap'], 'a sandboxed action', () => {
  test(`cannot tell how its worker was started${IS_ROOT ? ', or whether it is root' : ''}`, async () => {
    const oddStart = 'umask 077; trap "" HUP INT QUIT PIPE; ulimit -Ss 4096; ulimit -Sc hard; exec "$@" 9</dev/zero';
    const [usual, odd] = await Promise.all([
      runProbe({ user: plainUser() }),
      runProbe({ wrapper: ['bash', '-c', oddStart, 'bash'] }),
    ]);
    expect(odd).toBe(usual);
    expect(usual).toMatch(/^65534\n65534\n65534\nnobody\nlocalhost\n0022\n8192\n0\n/);
    expect(usual).toContain('tar 0\n');
    expect(usual).toContain('/dev/shm 1777 ');
  });
});
