import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { openSqlite } from '../../../src/lib/db/sqlite.ts';
import { Code, KilnError } from '../../../src/lib/errors.ts';
import { SharedThread } from '../../../src/lib/threads/shared-thread.ts';
import { MiB } from '../../../src/lib/units.ts';
import { tempDir } from '../../support/scope.ts';

const toError = ({ message }) => new KilnError(Code.INTERNAL, message);

test.each([
  ['its heap is full', true],
  ['it was told to', false],
])(
  'a thread that stops in a transaction because %s frees the database, and starts again',
  async (reason, keepsRows) => {
    const path = join(tempDir(), 'test.sqlite');
    await using db = await openSqlite(path);
    await db.transaction(({ execute }) => execute('create table t (n integer)', []));
    const thread = new SharedThread(new URL('busy-thread.js', import.meta.url).href, 32 * MiB);
    const onLocked = () => void (keepsRows || setTimeout(20).then(() => thread.terminate(new Error(reason))));
    const port = thread.connect({ onLocked }, toError);

    await expect(port.call('readForEver', { path, keepsRows })).rejects.toThrow(reason);
    expect(await db.transaction(({ execute }) => execute('select * from t', []))).toEqual([]);
    expect(await thread.connect({}, toError).call('echo', 'again')).toBe('again');
    thread.terminate(new Error('the test has ended'));
  },
);
