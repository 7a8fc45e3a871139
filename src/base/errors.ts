export function describeError(error: unknown): string {
  if (error instanceof AggregateError) return error.errors.map(describeError).join('; ');
  // OpenSSL's own text for this names only its source file.
  if (errorCode(error) === 'ERR_SSL_WRONG_VERSION_NUMBER') return 'the other side does not speak TLS';
  return error instanceof Error ? error.message : String(error);
}

export function errorCode(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

/** Describes an unexpected error, with its stack trace. */
export function stackOf(error: unknown): string {
  return (error instanceof Error && error.stack) || describeError(error);
}

/** Replaces Node's handling of uncaught errors, which is to exit. Never call it in a program that embeds the server. */
export function onUncaughtError(handle: (error: unknown) => void): void {
  process.on('uncaughtException', handle).on('unhandledRejection', handle);
}
