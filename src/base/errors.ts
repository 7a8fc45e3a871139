export function describeError(error: unknown): string {
  if (error instanceof AggregateError) return error.errors.map(describeError).join('; ');
  return error instanceof Error ? error.message : String(error);
}

export function errorCode(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

/** For a fault of ours, whose place in the code matters. */
export function stackOf(error: unknown): string {
  return (error instanceof Error && error.stack) || describeError(error);
}

/** For a process that is ours alone: takes the place of Node's own handling, which is to exit. */
export function onUncaughtError(handle: (error: unknown) => void): void {
  process.on('uncaughtException', handle).on('unhandledRejection', handle);
}
