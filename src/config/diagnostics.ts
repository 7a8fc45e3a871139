import { closest, distance } from 'fastest-levenshtein';
import type { Code } from './codes.ts';

export interface Place {
  readonly file: string;
  /** Lines and columns count from 1. */
  readonly line: number;
  readonly column: number;
  /** The line itself. */
  readonly text: string;
  readonly includedFrom: Place | undefined;
}

export type Severity = 'error' | 'warning' | 'note';

export interface Diagnostic {
  readonly severity: Severity;
  /** Stable across releases. */
  readonly code: string;
  readonly message: string;
  readonly fix?: string;
  readonly file: string;
  readonly line: number;
  readonly column: number;
  /** The line itself. */
  readonly source: string;
  /** The includes that led to the file, innermost first. */
  readonly includedFrom: readonly { readonly file: string; readonly line: number }[];
}

/** Counted apart, so that a flood of one kind hides no other. */
const MAX_PER_CODE = 1000;

export function startOf(file: string): Place {
  return { file, line: 1, column: 1, text: '', includedFrom: undefined };
}

/** Collects every problem of one run. A file that is included twice reports each of its problems once. */
export class Diagnostics {
  readonly list: Diagnostic[] = [];
  private readonly seen = new Set<string>();
  private readonly counts = new Map<string, number>();
  errorCount = 0;

  error(code: Code, place: Place, message: string, fix?: string): void {
    this.errorCount++;
    this.add('error', code, place, message, fix);
  }

  warning(code: Code, place: Place, message: string, fix?: string): void {
    this.add('warning', code, place, message, fix);
  }

  note(code: Code, place: Place, message: string, fix?: string): void {
    this.add('note', code, place, message, fix);
  }

  private add(severity: Severity, code: Code, place: Place, message: string, fix: string | undefined): void {
    const { file, line, column, text } = place;
    const identity = `${file}:${line}:${column}:${message}`;
    const kind = `${severity} ${code}`;
    const count = this.counts.get(kind) ?? 0;
    if (count >= MAX_PER_CODE || this.seen.has(identity)) return;
    this.counts.set(kind, count + 1);
    this.seen.add(identity);
    const includedFrom: { file: string; line: number }[] = [];
    for (let outer = place.includedFrom; outer; outer = outer.includedFrom) {
      includedFrom.push({ file: outer.file, line: outer.line });
    }
    this.list.push({ severity, code, message, ...(fix && { fix }), file, line, column, source: text, includedFrom });
  }
}

/** The known name that `name` is most likely a misspelling of. */
export function nearestName(name: string, known: readonly string[]): string | undefined {
  if (known.length === 0 || name.length > 64) return undefined;
  const lower = known.map((candidate) => candidate.toLowerCase());
  const best = closest(name.toLowerCase(), lower);
  return distance(name.toLowerCase(), best) <= Math.max(2, name.length / 3) ? known[lower.indexOf(best)] : undefined;
}
