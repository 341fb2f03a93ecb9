// A thread that takes SQLite's write lock, and then stays inside the addon nearly all of the time.
import { openSqlite } from '../../../dist/lib/db/sqlite.js';
import { CallPort } from '../../../dist/lib/threads/call-port.js';
import { servePorts } from '../../../dist/lib/threads/serve-ports.js';

const MANY_ROWS =
  'with recursive n(i) as (select 1 union all select i + 1 from n where i < 2000) select i, hex(i) from n';

servePorts(0, (port) => {
  const caller = new CallPort(port, {
    echo: (input) => input,
    async readForEver({ path, keepsRows }) {
      const kept = [];
      await (await openSqlite(path)).transaction(async ({ execute }) => {
        await execute('insert into t values (1)', []);
        await caller.call('onLocked');
        for (;;) {
          const rows = await execute(MANY_ROWS, []);
          if (keepsRows) kept.push(rows);
        }
      });
    },
  });
});
