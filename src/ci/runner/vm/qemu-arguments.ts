import { MiB } from '../../../lib/units.ts';
import { GUEST_MAC, GUEST_MTU, GUEST_TAP } from './addresses.ts';
import type { Processor } from './processor.ts';

/** What QEMU's command line depends on. A snapshot is resumed only with the same hardware. */
export interface VmHardware {
  readonly processor: Processor;
  readonly cpuCount: number;
  readonly memorySize: number;
}

/** QEMU is given sockets as file descriptors, so that no other process can connect to them. */
export const QEMU_DESCRIPTORS = { monitor: 3, shell: 4, disk: 5, sandboxInfo: 6, savedDevices: 7 };
/** The paths of a machine's files inside QEMU's sandbox. */
export const QEMU_FILES = {
  kernel: '/kiln/kernel',
  initramfs: '/kiln/initramfs',
  memory: '/kiln/memory',
  devices: '/kiln/devices',
};

const KERNEL_ARGUMENTS = [
  'console=ttyS0 quiet',
  // A panic resets the machine at once, which ends QEMU.
  'panic=-1 reboot=t',
  // These keep pages where they are, so that snapshots have more chunks in common.
  'nokaslr page_alloc.shuffle=0 transparent_hugepage=madvise',
  'init_on_alloc=1 cryptomgr.notests',
];

/** Returns the arguments of a microvm that boots, or with `isResumed` goes on from its memory and device state. */
export function createQemuArguments({ processor, cpuCount, memorySize }: VmHardware, isResumed: boolean): string[] {
  const { monitor, shell, disk, savedDevices } = QEMU_DESCRIPTORS;
  const size = `${memorySize / MiB}M`;
  const memory = isResumed ? `memory-backend-file,mem-path=${QEMU_FILES.memory}` : 'memory-backend-ram';
  return [
    ['-nodefaults', '-no-user-config', '-no-reboot', '-display', 'none', '-serial', 'stdio'],
    ['-sandbox', 'on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny'],
    ['-machine', 'microvm,memory-backend=memory,rtc=on,mem-merge=off,dump-guest-core=off,suppress-vmdesc=on'],
    [...processor.qemuArguments, '-smp', String(cpuCount), '-m', size],
    ['-object', `${memory},id=memory,size=${size},share=off,reserve=off`],
    ['-kernel', QEMU_FILES.kernel, '-initrd', QEMU_FILES.initramfs],
    ['-append', [...KERNEL_ARGUMENTS, ...processor.kernelArguments].join(' ')],
    ['-global', 'virtio-mmio.force-legacy=false'],
    ['-chardev', `socket,id=monitor,fd=${monitor}`, '-mon', 'chardev=monitor,mode=control'],
    ['-chardev', `socket,id=shell,fd=${shell}`, '-device', 'virtio-serial-device,max_ports=2'],
    ['-device', 'virtserialport,chardev=shell,nr=1'],
    ['-blockdev', `nbd,node-name=disk,server.type=fd,server.str=${disk},discard=unmap`],
    ['-device', 'virtio-blk-device,drive=disk,werror=report,rerror=report'],
    ['-netdev', `tap,id=net,ifname=${GUEST_TAP},script=no,downscript=no`],
    ['-device', `virtio-net-device,netdev=net,mac=${GUEST_MAC},host_mtu=${GUEST_MTU}`],
    ['-device', 'virtio-balloon-device,free-page-reporting=on'],
    // Saved device state is a migration stream with no memory, configuration or description in it.
    ['-global', 'migration.send-configuration=off', ...(isResumed ? ['-incoming', `fd:${savedDevices}`] : [])],
  ].flat();
}
