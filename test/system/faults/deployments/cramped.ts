import { execFileSync } from 'node:child_process';
import { mkdirSync, rmdirSync, rmSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { KiB, MiB } from '../../../../src/lib/units.ts';
import { keepsLatest } from '../retention.ts';
import { startServers } from './common.ts';
import { embeddedFaults, inspectDataFolder } from './embedded.ts';

/** One server whose cache is far too small, on a small disk that another program fills now and then. */
export async function crampedMachine(run) {
  const disk = mountDisk(run, '256M');
  const dataDir = join(disk, 'data');
  // SQLite's word stands only if there is room again by the time that Kiln looks for the cause.
  const mayRefuseToStart = /disk is full|no space left|disk I\/O error/i;
  const deployment = await startServers(run, [['--data-dir', dataDir, '--slots', 2, '--max-size', '24M']], {
    mayRefuseToStart,
  });
  const [[server], retention] = [deployment.servers, keepsLatest(24 * MiB)];
  server.listeners.push(
    (line) => /cache is too small/.test(line) && run.report.count('processes', 'warnings that the cache is too small'),
  );
  return {
    ...deployment,
    processes: [server],
    retention,
    fillsItsDisk: true,
    largeBlobsOneIn: 30,
    faults: [
      ...deployment.faults,
      ...embeddedFaults(run, server, dataDir),
      { name: 'fill the disk', part: 'disk', inject: (random) => keepFull(disk, random.between(2000, 5000)) },
    ],
    async inspect() {
      await inspectDataFolder(run, dataDir);
      if (retention.hasLost() && !run.report.counts.processes?.['warnings that the cache is too small'])
        throw new Error('Kiln never said that the cache is too small');
    },
  };
}

function mountDisk({ folder, scope }, size) {
  const [image, disk] = [join(folder, 'disk.img'), join(folder, 'disk')];
  mkdirSync(disk);
  execFileSync('mkfs.ext4', ['-q', '-m', '0', '-b', '4096', image, size]);
  execFileSync('mount', ['-o', 'loop', image, disk]);
  scope.defer(() => {
    execFileSync('umount', ['--lazy', disk]);
    // That also takes it from any mount namespace that was made meanwhile.
    rmdirSync(disk);
  });
  return disk;
}

/** It takes each block that is freed, too. */
async function keepFull(disk, ms) {
  const path = join(disk, 'filler');
  const file = await open(path, 'a');
  const fill = async (size) => {
    while (await file.write(Buffer.alloc(size)).catch(() => false));
  };
  await fill(4096 * KiB);
  for (const end = Date.now() + ms; Date.now() < end; await setTimeout(20)) await fill(4 * KiB);
  await file.close();
  rmSync(path);
}
