"""Stein control variates: functions of a draw and its gradient, whose means are zero."""
