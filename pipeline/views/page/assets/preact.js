// The libraries in vendor/. Their templates make every value a text node or an attribute, never markup.

export const { render } = preact;
export const { useEffect, useId, useLayoutEffect, useRef, useState } = preactHooks;
export const html = htm.bind(preact.h);
