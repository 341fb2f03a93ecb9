/* A run finds the same paths, variables, limits and file system in a container and in a virtual machine. */

export const MACHINE_HOME = '/workspace';
export const MACHINE_MIRROR_DIR = '/mirror';

/** These variables override those of an image. */
export const MACHINE_ENV = {
  USER: 'root',
  // When root extracts an archive, a directory can go to another user, and git would then refuse to work in it.
  GIT_CONFIG_PARAMETERS: "'safe.directory=*'",
  HOME: MACHINE_HOME,
  // With more malloc arenas, glibc would spread the JVM's short-lived memory over new pages in every snapshot.
  MALLOC_ARENA_MAX: '2',
} as const;

export const CPU_PERIOD_MICROS = 100_000;
export const MAX_RUN_PROCESSES = 16_384;

/**
 * These flags select 4 KiB blocks, and leave out the blocks reserved for root, the room for resizing and the backup
 * superblocks. The file system needs no journal either, because it is idle and flushed when it is saved.
 */
export const MKFS_FLAGS = [
  '-q',
  '-F',
  '-b',
  '4096',
  '-m',
  '0',
  '-O',
  '^has_journal,^resize_inode,sparse_super2',
  '-E',
  'nodiscard,num_backup_sb=0',
];
