import { intern } from '../../base/strings.ts';

/** A request's variables, by lower-case name. There are few, so a list is quicker to make and search than a map. */
export class Environment {
  /** Name, value, name, value. A variable that has been removed has no value. */
  private readonly flat: (string | undefined)[] = [];

  get(key: string): string | undefined {
    const { flat } = this;
    for (let index = 0; index < flat.length; index += 2) if (flat[index] === key) return flat[index + 1];
    return undefined;
  }

  has(key: string): boolean {
    return this.get(key) !== undefined;
  }

  /** Undefined removes it. */
  set(key: string, value: string | undefined): void {
    const { flat } = this;
    let index = 0;
    while (index < flat.length && flat[index] !== key) index += 2;
    if (index < flat.length) flat[index + 1] = value;
    else flat.push(key, value);
  }

  entries(): [key: string, value: string][] {
    return this.flat.flatMap((key, index): [string, string][] => {
      const value = this.flat[index + 1];
      return index % 2 === 0 && key !== undefined && value !== undefined ? [[key, value]] : [];
    });
  }
}

/** The name under which a variable or a header is kept. */
export function keyOf(name: string): string {
  return intern(name.toLowerCase());
}
