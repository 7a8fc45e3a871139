import { tidyUrl } from '../ask/locate.ts';
import type { TestRequest } from '../ask/result.ts';
import type { SourceLine } from '../explain/explanation.ts';

export interface Expectation {
  readonly status?: number;
  /** A path matches on any host. Null means that there is none. */
  readonly location?: string | null;
  readonly blocked?: boolean;
  readonly farm?: string | null;
  readonly target?: string | null;
  readonly cacheable?: boolean;
  /** Null means that the header is absent. */
  readonly headers?: Readonly<Record<string, string | null>>;
}

export interface TestCase extends SourceLine {
  readonly name: string;
  readonly request: TestRequest;
  readonly expect: Expectation;
}

/** A mistake in a test file, at this line. */
export class TestFileError extends Error {
  constructor({ file, line }: SourceLine, problem: string) {
    super(`${file}:${line}: ${problem}`);
  }
}

export function readTestUrl(written: string, at: SourceLine): string {
  const url = tidyUrl(written);
  if (!/^(?:\/|https?:\/\/[^/?\s])/i.test(url))
    throw new TestFileError(at, `the URL must start with /, http:// or https://, not "${written}"`);
  return url;
}
