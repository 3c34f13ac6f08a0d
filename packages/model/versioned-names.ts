// A handler's name in the log and on the wire holds the version of its arguments.

export const VERSION_SUFFIX = /@(\d+)$/;

/** The name under which work of this version is logged. */
export function nameAt(name: string, version = 1): string {
  return version === 1 ? name : `${name}@${version}`;
}

export function versionIn(offered: string): number {
  return Number(VERSION_SUFFIX.exec(offered)?.[1] ?? 1);
}

export function withoutVersion(offered: string): string {
  return offered.replace(VERSION_SUFFIX, '');
}
