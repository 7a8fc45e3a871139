import { METHODS } from 'node:http';
import type { Place } from '../../../config/diagnostics.ts';
import { HeaderList } from '../../../http/headers.ts';
import { DirectiveError, type Module, someWords } from '../../directives/module.ts';
import { setting } from '../../directives/scope.ts';
import { type Exchange, type Stop, stop } from '../../exchange.ts';

/** Undefined allows all. */
const ALLOWED = setting<{
  readonly allows: ((method: string) => boolean) | undefined;
  readonly place: Place | undefined;
}>({ allows: undefined, place: undefined });

/** HEAD goes with GET, and GET with HEAD. */
export function methodTest(methods: readonly string[]): (method: string) => boolean {
  const fold = (method: string): string => (method === 'HEAD' ? 'GET' : method);
  return (method) => methods.some((each) => fold(each) === fold(method));
}

export const allowMethods: Module = {
  directives: {
    AllowMethods(use) {
      const words = someWords(use);
      const isReset = words.length === 1 && words[0]?.toLowerCase() === 'reset';
      const unknown = isReset ? undefined : words.find((word) => !METHODS.includes(word));
      if (unknown !== undefined) throw new DirectiveError(`"${unknown}" is not a method, in upper case`);
      use.scope.set(ALLOWED, { allows: isReset ? undefined : methodTest(words), place: use.place });
    },
  },
};

export function checkMethod(exchange: Exchange): Stop | undefined {
  const { allows, place } = exchange.scope.get(ALLOWED);
  if (!allows || allows(exchange.request.method)) return undefined;
  exchange.steps?.push({ kind: 'access', text: 'refused by AllowMethods', place });
  return { ...stop(405), headers: new HeaderList(['Allow', '']) };
}
