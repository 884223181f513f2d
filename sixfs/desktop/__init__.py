"""The freedesktop.org desktop: registering the formats, double clicks and dialogs."""
